"""Figure 3 of the ReFLEX paper: multi-user PUSCH on 5 and 10 RB, with sparse DM-RS.

ReFLEX and `beamnet` were trained with a pilot on every subcarrier, and on neither RB count. The
CNN takes one length only, so it has networks of its own for these pilots.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from math import ceil

import numpy as np

from chanlab.estimators.interpolation import linear_interpolation
from chanlab.pipelines.link.channels import fresh_channels
from chanlab.pipelines.reproduce.claims import Claim
from chanlab.pipelines.reproduce.links.findings import Comparison, LinkBench, LinkFindings, lead
from chanlab.pipelines.reproduce.reflex import BEAMNET, LINK_RB, ORACLE, PRACTICAL, REFLEX, plan
from chanlab.pipelines.reproduce.reflex_cnn import CNN, DMRS_LABEL, CnnBySnr
from chanlab.pipelines.reproduce.reflex_table import FrequencyLmmse
from chanlab.radio.layout import SUBCARRIERS_PER_RB
from chanlab.radio.observation import Estimate, Observation
from chanlab.simulators.link.pusch import PuschLink
from chanlab.simulators.link.search import Estimator

LABELS = (REFLEX, BEAMNET)
OPTIONAL_LABELS = [m.label for m in plan(False).models if m.label.startswith(DMRS_LABEL)]
# The paper's lead of ReFLEX over practical LMMSE and the CNN, by RB count: "about 2-3 dB".
_PAPERS_LEAD = {5: "2.9 dB", 10: "2.4 dB"}
_LEAST_LEAD_DB = 2


def run(bench: LinkBench) -> LinkFindings:
    scenario = bench.models[REFLEX].scenario
    comparisons = {}
    claims: list[Claim] = []
    slots = ceil(bench.blocks / bench.users)
    with fresh_channels(scenario, slots * bench.users) as channels:
        spread_ns = float(np.median(channels.conditions["delay_spread_ns"]))
        for rb in LINK_RB:
            layout = scenario.layout(rb * SUBCARRIERS_PER_RB)
            estimators = {
                PRACTICAL: on_sparse_pilots(FrequencyLmmse.practical(layout, spread_ns)),
                ORACLE: on_sparse_pilots(FrequencyLmmse.oracle(layout, channels)),
                **{label: bench.models[label].estimate for label in LABELS},
            }
            cnn = CnnBySnr.of(bench.models, rb, dmrs=True)
            if cnn.networks:
                estimators[CNN] = cnn.estimate
            curves = bench.compare(PuschLink(channels.through([layout]), bench.users), estimators)
            comparisons[f"PUSCH, {rb} RB, {bench.users} users"] = curves
            claims += _claims(rb, curves)
    return LinkFindings(comparisons, claims)


def _claims(rb: int, curves: Comparison) -> Iterator[Claim]:
    reflex = curves[REFLEX]
    for other in (PRACTICAL, CNN):
        if other in curves:
            statement = f"{rb} RB: ReFLEX beats {other}"
            yield lead(statement, _PAPERS_LEAD[rb], reflex, curves[other], at_least=_LEAST_LEAD_DB)
    if rb == LINK_RB[-1]:
        statement = f"{rb} RB: ReFLEX keeps up with {ORACLE}"
        yield lead(statement, "within 0.2 dB", reflex, curves[ORACLE], at_least=-0.2)


def on_sparse_pilots(dense: FrequencyLmmse) -> Estimator:
    """As the paper runs every method: denoise at the pilots, then interpolate linearly."""

    @cache
    def at(pilots: tuple[int, ...]) -> FrequencyLmmse:
        return FrequencyLmmse(dense.covariance[np.ix_(pilots, pilots)])

    def estimate(observation: Observation) -> Estimate:
        layout = observation.layout
        denoised = at(layout.pilot_subcarriers[0]).estimate(observation)
        return replace(denoised, channel=linear_interpolation(layout)(denoised.channel))

    return estimate
