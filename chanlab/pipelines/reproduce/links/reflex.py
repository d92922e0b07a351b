"""Figure 3 of the ReFLEX paper: multi-user PUSCH on 5 and 10 RB, with sparse DM-RS.

The networks were trained with a pilot on every subcarrier, and on neither RB count.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from math import ceil

import numpy as np

from chanlab.estimators.families.ls import LeastSquares
from chanlab.estimators.interpolation import linear_interpolation
from chanlab.pipelines.link.channels import fresh_channels
from chanlab.pipelines.reproduce.links.findings import LinkBench, LinkFindings, lead
from chanlab.pipelines.reproduce.reflex_table import FrequencyLmmse
from chanlab.radio.layout import SUBCARRIERS_PER_RB
from chanlab.radio.observation import Estimate, Observation
from chanlab.simulators.link.pusch import PuschLink

LABELS = ("reflex", "beamnet")
_PRACTICAL, _ORACLE = "practical LMMSE", "oracle-covariance LMMSE"
_LEAD_DB = {5: 2.9, 10: 2.4}  # over practical LMMSE, by RB count


def run(bench: LinkBench) -> LinkFindings:
    scenario = bench.models["reflex"].scenario
    comparisons, claims = {}, []
    with fresh_channels(scenario, ceil(bench.blocks / bench.users) * bench.users) as channels:
        spread_ns = float(np.median(channels.conditions["delay_spread_ns"]))
        for rb, lead_db in _LEAD_DB.items():
            layout = scenario.layout(rb * SUBCARRIERS_PER_RB)
            estimators = {
                "ls": LeastSquares(scenario).estimate,
                _PRACTICAL: on_sparse_pilots(FrequencyLmmse.practical(layout, spread_ns)),
                _ORACLE: on_sparse_pilots(FrequencyLmmse.oracle(layout, channels)),
                **{label: bench.models[label].estimate for label in LABELS},
            }
            curves = bench.compare(PuschLink(channels.through([layout]), bench.users), estimators)
            comparisons[f"PUSCH, {rb} RB, {bench.users} users"] = curves
            statement, pair = f"{rb} RB: ReFLEX beats {_PRACTICAL}", ("reflex", _PRACTICAL)
            claims.append(lead(statement, f"{lead_db} dB", *(curves[x] for x in pair), at_least=2))
    statement, pair = f"10 RB: ReFLEX keeps up with {_ORACLE}", ("reflex", _ORACLE)
    claims.append(lead(statement, "within 0.2 dB", *(curves[x] for x in pair), at_least=-0.2))
    return LinkFindings(comparisons, claims)


def on_sparse_pilots(dense: FrequencyLmmse) -> Callable[[Observation], Estimate]:
    """As the paper runs every method: denoise at the pilots, then interpolate linearly."""

    @cache
    def at(pilots: tuple[int, ...]) -> FrequencyLmmse:
        return FrequencyLmmse(dense.covariance[np.ix_(pilots, pilots)])

    def estimate(observation: Observation) -> Estimate:
        layout = observation.layout
        denoised = at(layout.pilot_subcarriers[0]).estimate(observation)
        return replace(denoised, channel=linear_interpolation(layout)(denoised.channel))

    return estimate
