"""Figure 11 of the foundation-model paper: 64-QAM at rate 466/1024, matched-filter precoding.

The paper plots BER. Its claims are judged at 10% BLER here, like those of the other links.
"""

from dataclasses import dataclass
from math import ceil

from chanlab.pipelines.link.channels import fresh_channels
from chanlab.pipelines.link.records import PERFECT
from chanlab.pipelines.reproduce.claims import Claim
from chanlab.pipelines.reproduce.links.findings import Comparison, LinkBench, LinkFindings, lead
from chanlab.pipelines.reproduce.paper import variant
from chanlab.radio.scenario import Scenario
from chanlab.simulators.link.mcs import Mcs
from chanlab.simulators.link.single_user import SingleUserLink


@dataclass(frozen=True)
class _Panel:
    """One half of the figure, and what the paper says of it."""

    pilots: str
    speed_kmh: float
    words: str
    promised_db: float  # the lead over each baseline that the words mean
    near_perfect: bool  # whether `pfm` is said to come close to perfect knowledge


_PANELS = (
    _Panel("2P", 90, "by over 3 dB", 3, near_perfect=True),
    _Panel("4P", 300, "by a significant margin", 1, near_perfect=False),
)
_MCS = Mcs(64, 466 / 1024)
_CLOSE_DB = 1.0
_BASELINES = ("lmmse", "cnn", "vit")
_NAMES = (*_BASELINES, "pfm", "joint lmmse")
LABELS = tuple(f"{name}, {panel.pilots}" for panel in _PANELS for name in _NAMES)


def run(bench: LinkBench) -> LinkFindings:
    """Send the same blocks over new channels with each estimator, for both panels."""
    comparisons = {}
    claims = []
    for panel in _PANELS:
        title = f"{panel.pilots}, {panel.speed_kmh} km/h"
        comparisons[title] = _compare(bench, panel)
        claims += _claims(title, panel, comparisons[title])
    return LinkFindings(comparisons, claims)


def _compare(bench: LinkBench, panel: _Panel) -> Comparison:
    models = {name: bench.models[f"{name}, {panel.pilots}"] for name in _NAMES}
    scenario = variant(models["pfm"].scenario, "pfm-link", channel={"speed_kmh": panel.speed_kmh})
    assert isinstance(scenario, Scenario)
    trajectories = ceil(bench.blocks / scenario.grid.slots)  # a slot carries one block
    with fresh_channels(scenario, trajectories) as channels:
        link = SingleUserLink(channels, _MCS, known_noise=True)
        return bench.compare(link, {name: model.estimate for name, model in models.items()})


def _claims(title: str, panel: _Panel, curves: Comparison) -> list[Claim]:
    pfm = curves["pfm"]
    claims = []
    for other in _BASELINES:
        statement = f"{title}: pfm beats {other}"
        claims.append(lead(statement, panel.words, pfm, curves[other], at_least=panel.promised_db))
    if panel.near_perfect:
        statement = f"{title}: pfm is near perfect"
        words = "closely approaching"
        claims.append(
            lead(statement, words, curves[PERFECT], pfm, at_least=None, at_most=_CLOSE_DB)
        )
    return claims
