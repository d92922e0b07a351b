"""Figure 5 of the GraphNet paper: 16-QAM on one antenna, with the estimators' own noise levels.

The paper credits GraphNet's BLER to its noise estimate, which ChannelNet lacks. So ChannelNet runs
once without any, as in that comparison, and once with chanlab's. The paper gives no code rate;
this is the link's default, 490/1024.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from chanlab.estimators.base import AnyEstimator
from chanlab.pipelines.link.channels import fresh_channels, with_conditions
from chanlab.pipelines.reproduce.claims import Claim
from chanlab.pipelines.reproduce.graphnet import AS_TABLE, AS_TEXT, CHANNELNET, CONDITIONS, READINGS
from chanlab.pipelines.reproduce.links.findings import Comparison, LinkBench, LinkFindings, lead
from chanlab.radio.arrays import from_db
from chanlab.radio.observation import Estimate, Observation
from chanlab.simulators.link.mcs import Mcs
from chanlab.simulators.link.search import Estimator
from chanlab.simulators.link.single_user import SingleUserLink

LABELS = ("practical", CHANNELNET, AS_TABLE)
OPTIONAL_LABELS = (AS_TEXT,)
_WITHOUT_NOISE = "channelnet, no noise estimate"
_WITH_NOISE = "channelnet, chanlab's noise estimate"
# GraphNet's rivals, and the paper's words for them in the dynamic channel.
_RIVALS = {
    "practical": "a severe drop",
    _WITHOUT_NOISE: "it lags slightly behind",
    _WITH_NOISE: "not compared",
}


def run(bench: LinkBench) -> LinkFindings:
    models = bench.models
    readings = [label for label in READINGS if label in models]
    scenario = models[AS_TABLE].scenario
    middle_snr_db = (scenario.snr_db[0] + scenario.snr_db[-1]) / 2
    estimators = {
        "practical": as_in_the_paper(models["practical"]),
        _WITHOUT_NOISE: as_in_the_paper(models[CHANNELNET], float(from_db(-middle_snr_db))),
        _WITH_NOISE: models[CHANNELNET].estimate,
        **{label: as_in_the_paper(models[label]) for label in readings},
    }
    comparisons = {}
    for spread_ns, doppler_hz in CONDITIONS.values():
        fixed = with_conditions(scenario, "TDL-A", spread_ns, doppler_hz)
        with fresh_channels(fixed, bench.blocks) as channels:
            curves = bench.compare(SingleUserLink(channels, Mcs(16)), estimators)
        comparisons[f"TDL-A, {spread_ns} ns, {doppler_hz} Hz"] = curves
    calm, dynamic = comparisons.values()
    claims = [claim for label in readings for claim in _claims(label, calm, dynamic)]
    return LinkFindings(comparisons, claims)


def as_in_the_paper(model: AnyEstimator, assumed_noise_var: float | None = None) -> Estimator:
    """The equaliser gets a channel and a noise variance, and not chanlab's error variance.

    The noise variance is the model's own estimate, unless a fixed one is assumed.
    """

    def estimate(observation: Observation) -> Estimate:
        seen = Observation(observation.values, observation.layout, assumed_noise_var)
        found = model.estimate(seen)
        return replace(found, error_var=np.zeros_like(found.error_var))

    return estimate


def _claims(label: str, calm: Comparison, dynamic: Comparison) -> Iterator[Claim]:
    name = READINGS[label]
    for rival in ("practical", _WITHOUT_NOISE):
        statement = f"Calm channel: {name} is level with {rival}"
        yield lead(statement, "similar", calm[label], calm[rival], at_least=-1, at_most=1)
    for rival, words in _RIVALS.items():
        statement = f"Dynamic channel: {name} beats {rival}"
        yield lead(statement, words, dynamic[label], dynamic[rival])
