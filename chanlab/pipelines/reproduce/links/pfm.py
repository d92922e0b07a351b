"""Figure 11 of the foundation-model paper: 64-QAM at rate 466/1024, matched-filter precoding.

The paper plots BER. Its claims are judged at 10% BLER here, like those of the other links.
"""

from math import ceil

from chanlab.pipelines.link.channels import fresh_channels
from chanlab.pipelines.link.records import PERFECT
from chanlab.pipelines.reproduce.bench import variant
from chanlab.pipelines.reproduce.links.findings import LinkBench, LinkFindings, lead
from chanlab.radio.scenario import Scenario
from chanlab.simulators.link.mcs import Mcs
from chanlab.simulators.link.single_user import SingleUserLink

_MCS = Mcs(64, 466 / 1024)
_BASELINES = ("lmmse", "cnn", "vit")
_NAMES = (*_BASELINES, "pfm", "joint lmmse")
# For each pilot pattern: the speed in km/h, the paper's words, and the lead in dB that they mean.
_CONDITIONS = {"2P": (90, "by over 3 dB", 3), "4P": (300, "by a significant margin", 1)}
LABELS = tuple(f"{name}, {pilots}" for pilots in _CONDITIONS for name in _NAMES)


def run(bench: LinkBench) -> LinkFindings:
    comparisons, claims = {}, []
    for pilots, (speed_kmh, words, promised) in _CONDITIONS.items():
        models = {name: bench.models[f"{name}, {pilots}"] for name in _NAMES}
        scenario = variant(models["pfm"].scenario, "pfm-link", channel={"speed_kmh": speed_kmh})
        assert isinstance(scenario, Scenario)
        with fresh_channels(scenario, ceil(bench.blocks / scenario.grid.slots)) as channels:
            link = SingleUserLink(channels, _MCS, known_noise=True)
            curves = bench.compare(link, {name: model.estimate for name, model in models.items()})
        title = f"{pilots}, {speed_kmh} km/h"
        comparisons[title] = curves
        claims += [
            lead(
                f"{title}: pfm beats {other}",
                words,
                curves["pfm"],
                curves[other],
                at_least=promised,
            )
            for other in _BASELINES
        ]
        if pilots == "2P":
            statement, pair = f"{title}: pfm is near perfect", (curves[PERFECT], curves["pfm"])
            claims.append(lead(statement, "closely approaching", *pair, at_least=None, at_most=1))
    return LinkFindings(comparisons, claims)
