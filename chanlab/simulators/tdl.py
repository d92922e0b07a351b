"""Tapped delay lines (TR 38.901, clause 7.7.2): tap gains times one steering matrix."""

from functools import lru_cache
from typing import Any

import numpy as np

from chanlab.radio.arrays import Complex, Conditions, Real
from chanlab.radio.channel_spec import TdlChannel
from chanlab.radio.correlation import antenna_correlation
from chanlab.radio.profiles import LOS_DOPPLER, SCALED_TDL
from chanlab.radio.scenario import Scenario
from chanlab.simulators.fading import rayleigh
from chanlab.simulators.paths import on_grid
from chanlab.simulators.records import as_conditions


def simulate(
    scenario: Scenario, count: int, rng: np.random.Generator
) -> tuple[Complex, Conditions]:
    channel = scenario.channel
    assert isinstance(channel, TdlChannel)
    conditions = as_conditions([_draw(scenario, channel, rng) for _ in range(count)])
    channels = np.empty((count, *scenario.trajectory_shape), dtype=np.complex64)
    for row, record in enumerate(conditions):
        channels[row] = _trajectory(scenario, channel, record, rng)
    return channels, conditions


def _draw(scenario: Scenario, channel: TdlChannel, rng: np.random.Generator) -> dict[str, Any]:
    name = rng.choice(channel.profile_names)
    if channel.delay_spread_ns and name in SCALED_TDL:
        spread_ns = channel.delay_spread_ns.sample(rng)
    else:
        spread_ns = channel.profile(name, 0).delay_spread_ns
    return {
        "profile": name,
        "delay_spread_ns": spread_ns,
        **channel.draw_motion(rng),
        "antenna_correlation": channel.antenna_correlation.sample(rng),
        "scs_khz": rng.choice(scenario.grid.scs_khz),
    }


def _trajectory(
    scenario: Scenario, channel: TdlChannel, record: np.void, rng: np.random.Generator
) -> Complex:
    """[slot, antenna, symbol, subcarrier]"""
    layout = scenario.layout(scs_khz=float(record["scs_khz"]))
    profile = channel.profile(record["profile"], record["delay_spread_ns"])
    steps = scenario.grid.slots * layout.symbols
    step_s, doppler_hz = layout.symbol_duration_s, record["doppler_hz"]

    gains = rayleigh((layout.antennas, len(profile.powers)), steps, doppler_hz, step_s)
    gains = gains * np.sqrt(profile.powers)[:, None]
    if alpha := float(record["antenna_correlation"]):
        gains = np.tensordot(_mixing(layout.array_shape, alpha), gains, axes=1)
    if profile.los_power:
        # As in Sionna, the line of sight reaches all antennas in the same phase.
        cycles = LOS_DOPPLER * doppler_hz * step_s * np.arange(steps) + rng.uniform()
        gains[:, 0] += np.sqrt(profile.los_power) * np.exp(2j * np.pi * cycles)
    return on_grid(gains, profile.delays_s, layout)


@lru_cache(maxsize=8)
def _mixing(array_shape: tuple[int, int, int], alpha: float) -> Real:
    """The square root of the correlation. Cholesky's fails on large, highly correlated arrays."""
    powers, vectors = np.linalg.eigh(antenna_correlation(array_shape, alpha))
    return (vectors * np.sqrt(powers.clip(0))) @ vectors.T
