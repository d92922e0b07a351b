"""Taps that fade sample by sample, for block waveforms."""

import numpy as np

from chanlab.radio.arrays import Complex, Conditions
from chanlab.radio.block import BlockScenario
from chanlab.simulators.fading import rayleigh
from chanlab.simulators.records import as_conditions


def simulate(
    scenario: BlockScenario, count: int, rng: np.random.Generator
) -> tuple[Complex, Conditions]:
    """Taps [count, tap, sample], over the samples that follow the cyclic prefix."""
    taps, samples = scenario.trajectory_shape
    step_s = scenario.grid.duration_s / samples
    amplitudes = np.sqrt(scenario.channel.tap_powers)[:, None]
    conditions = as_conditions([scenario.channel.draw_motion(rng) for _ in range(count)])
    channels = np.empty((count, taps, samples), dtype=np.complex64)
    for row, cycles in enumerate(conditions["doppler_hz"][:, None] * step_s):
        fading = rayleigh((taps,), samples, cycles)
        channels[row] = amplitudes * fading.at_steps(fading.gains)[0].T
    return channels, conditions
