"""Tapped delay lines (TR 38.901, clause 7.7.2): tap gains times one steering matrix."""

from functools import lru_cache
from math import ceil, prod
from typing import Any

import numpy as np

from chanlab.radio.arrays import Complex, Conditions, Real
from chanlab.radio.channel_spec import TdlChannel
from chanlab.radio.correlation import antenna_correlation
from chanlab.radio.profiles import LOS_DOPPLER, SCALED_TDL
from chanlab.radio.scenario import Scenario
from chanlab.radio.spec import one_of
from chanlab.simulators.fading import rayleigh
from chanlab.simulators.paths import by_slot, on_subcarriers
from chanlab.simulators.records import as_conditions

# Trajectories are made in groups of about this many values, which stay in the processor's cache.
_GROUP_VALUES, _LARGEST_GROUP = 2**18, 32


def simulate(
    scenario: Scenario, count: int, rng: np.random.Generator
) -> tuple[Complex, Conditions]:
    """The last group is made whole and then cut, so a larger count begins with the same values."""
    channel = scenario.channel
    assert isinstance(channel, TdlChannel)
    size = min(ceil(_GROUP_VALUES / prod(scenario.trajectory_shape)), _LARGEST_GROUP)
    channels, records = np.empty((count, *scenario.trajectory_shape), dtype=np.complex64), []
    for start in range(0, count, size):
        drawn = [_draw(scenario, channel, rng) for _ in range(size)]
        channels[start : start + size] = _group(scenario, channel, drawn, rng)[: count - start]
        records += drawn
    return channels, as_conditions(records[:count])


def _draw(scenario: Scenario, channel: TdlChannel, rng: np.random.Generator) -> dict[str, Any]:
    name = one_of(channel.profile_names, rng)
    if channel.delay_spread_ns and name in SCALED_TDL:
        spread_ns = channel.delay_spread_ns.sample(rng)
    else:
        spread_ns = channel.profile(name, 0).delay_spread_ns
    return {
        "profile": name,
        "delay_spread_ns": spread_ns,
        **channel.draw_motion(rng),
        "antenna_correlation": channel.antenna_correlation.sample(rng),
        "scs_khz": one_of(scenario.grid.scs_khz, rng),
    }


def _group(
    scenario: Scenario, channel: TdlChannel, records: list[dict[str, Any]], rng: np.random.Generator
) -> Complex:
    """[trajectory, slot, antenna, symbol, subcarrier]. Short profiles get taps of no power."""
    layout = scenario.layout()
    profiles = [channel.profile(each["profile"], each["delay_spread_ns"]) for each in records]
    taps = max(len(profile.powers) for profile in profiles)
    delays_s, powers = np.zeros((2, len(records), taps))
    for row, profile in enumerate(profiles):
        own = slice(len(profile.powers))
        delays_s[row, own], powers[row, own] = profile.delays_s, profile.powers
    spacings_khz, dopplers_hz = np.array([[r["scs_khz"], r["doppler_hz"]] for r in records]).T
    cycles = dopplers_hz * layout.symbol_duration_s * layout.scs_khz / spacings_khz  # a symbol

    fading = rayleigh((layout.antennas, taps), scenario.grid.slots * layout.symbols, cycles)
    gains = fading.gains * np.sqrt(powers).astype(np.float32)[:, None, None]
    for row, (record, profile) in enumerate(zip(records, profiles, strict=True)):
        if alpha := record["antenna_correlation"]:
            parts = gains[row].view(np.float32)
            parts[:] = _mixing(layout.array_shape, alpha) @ parts
        if profile.los_power:
            # As in Sionna, the line of sight reaches all antennas in the same phase.
            turns = LOS_DOPPLER * fading.times[row, :, None] + rng.uniform()
            gains[row, ..., 0] += np.sqrt(profile.los_power) * np.exp(2j * np.pi * turns)
    at_nodes = on_subcarriers(gains, delays_s * 1e3 * spacings_khz[:, None], layout.subcarriers)
    return by_slot(fading.at_steps(at_nodes), layout)


@lru_cache(maxsize=8)
def _mixing(array_shape: tuple[int, int, int], alpha: float) -> Real:
    """The square root of the correlation. Cholesky's fails on large, highly correlated arrays."""
    powers, vectors = np.linalg.eigh(antenna_correlation(array_shape, alpha))
    return ((vectors * np.sqrt(powers.clip(0))) @ vectors.T).astype(np.float32)
