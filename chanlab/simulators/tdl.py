"""Tapped delay lines (TR 38.901, clause 7.7.2): tap gains times one steering matrix."""

import numpy as np

from chanlab.radio.arrays import Complex, Conditions
from chanlab.radio.channel_spec import TdlChannel
from chanlab.radio.correlation import steering
from chanlab.radio.profiles import LOS_DOPPLER, tdl_profile
from chanlab.radio.scenario import Scenario
from chanlab.simulators.fading import rayleigh

_RECORD = np.dtype(
    [("profile", "U16"), ("delay_spread_ns", "f8"), ("doppler_hz", "f8"), ("scs_khz", "f8")]
)


def simulate(
    scenario: Scenario, count: int, rng: np.random.Generator
) -> tuple[Complex, Conditions]:
    conditions = np.array([_draw(scenario, rng) for _ in range(count)], dtype=_RECORD)
    channels = np.empty((count, *scenario.trajectory_shape), dtype=np.complex64)
    for index, record in enumerate(conditions):
        channels[index] = _trajectory(scenario, record, rng)
    return channels, conditions


def _draw(scenario: Scenario, rng: np.random.Generator) -> tuple[object, ...]:
    channel = scenario.channel
    assert isinstance(channel, TdlChannel)
    return (
        rng.choice(channel.profiles),
        channel.delay_spread_ns.sample(rng),
        channel.doppler_hz.sample(rng),
        rng.choice(scenario.grid.scs_khz),
    )


def _trajectory(scenario: Scenario, record: np.void, rng: np.random.Generator) -> Complex:
    """[slot, antenna, symbol, subcarrier]"""
    slots, antennas, symbols, subcarriers = scenario.trajectory_shape
    layout = scenario.layout(scs_khz=float(record["scs_khz"]))
    profile = tdl_profile(record["profile"], record["delay_spread_ns"])
    steps, step_s, doppler_hz = slots * symbols, layout.symbol_duration_s, record["doppler_hz"]

    gains = rayleigh((antennas, len(profile.powers)), steps, doppler_hz, step_s)
    gains = gains * np.sqrt(profile.powers)[:, None]
    if profile.los_power:
        # As in Sionna, the line of sight reaches all antennas in the same phase.
        cycles = LOS_DOPPLER * doppler_hz * step_s * np.arange(steps) + rng.uniform()
        gains[:, 0] += np.sqrt(profile.los_power) * np.exp(2j * np.pi * cycles)

    frequencies_hz = (np.arange(subcarriers) - subcarriers // 2) * layout.scs_khz * 1e3
    response = steering(profile.delays_s, frequencies_hz).astype(np.complex64)
    by_slot = gains.reshape(antennas, -1, slots, symbols).transpose(2, 0, 3, 1)
    rows = by_slot.astype(np.complex64, order="C").reshape(-1, len(response))
    return (rows @ response).reshape(scenario.trajectory_shape)
