"""A channel that the OTFS estimators were not made for.

A few paths have delays between the samples, and each has one Doppler shift. They all arrive from
ahead, so the Doppler spectrum is a few lines on one side of zero. Tap l at sample n is

    g_l[n] = sum_p a_p r(l - delay_p) exp(j 2 pi cycles_p n / N)

where r is a raised-cosine pulse. It spreads each path over all the taps that the cyclic prefix
covers, which are more than the estimators expect.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from chanlab.pipelines.reproduce.paper import variant
from chanlab.radio.arrays import Real
from chanlab.radio.block import BlockLayout, BlockScenario
from chanlab.radio.channel_set import ChannelSet
from chanlab.radio.observation import Estimate, Observation

Estimator = Callable[[Observation[BlockLayout]], Estimate]

_PATHS = 6  # Rayleigh, of equal mean power
_DELAY_SAMPLES = (1.0, 3.0)  # uniform; the first tap is left for what precedes a pulse's peak
_WIDEST_ANGLE = np.pi / 3  # between a path and the direction of travel
_ROLL_OFF = 0.5
_STREAM = 2  # keeps these draws apart from the scenario's own channels


def mismatched_channels(assumed: BlockScenario, count: int) -> ChannelSet[BlockLayout]:
    """`count` blocks of unit mean power, on the grid and at the highest speed of `assumed`."""
    taps = assumed.grid.cyclic_prefix + 1
    samples = assumed.grid.samples
    rng = np.random.default_rng([assumed.seed, _STREAM])
    shape = (count, _PATHS)
    gains = (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2 * _PATHS)
    delays = rng.uniform(*_DELAY_SAMPLES, shape)
    cycles = assumed.max_cycles * np.cos(rng.uniform(-_WIDEST_ANGLE, _WIDEST_ANGLE, shape))

    pulses = raised_cosine(np.arange(taps)[:, None] - delays[:, None])  # [block, tap, path]
    pulses /= np.linalg.norm(pulses, axis=1, keepdims=True)
    times = np.arange(samples) / samples
    channels = np.empty((count, taps, samples), dtype=np.complex64)
    for block in range(count):
        rotations = np.exp(2j * np.pi * np.outer(cycles[block], times))  # [path, sample]
        channels[block] = (pulses[block] * gains[block]) @ rotations
    # The scenario only gives the layout its number of taps: nothing is simulated from it.
    longer = variant(assumed, "otfs-mismatched", channel={"tap_powers_db": [0] * taps})
    assert isinstance(longer, BlockScenario)
    return ChannelSet.of(longer, channels)


def raised_cosine(samples: Real) -> Real:
    """The pulse at these distances from its peak, in a form that never divides by zero."""
    scaled = _ROLL_OFF * samples
    return np.sinc(samples) * np.pi / 4 * (np.sinc(scaled + 0.5) + np.sinc(scaled - 0.5))


def with_more_taps(estimate: Estimator, assumed: BlockLayout) -> Estimator:
    """An estimator of `assumed` for a longer channel. It takes the taps beyond its own for zero."""

    def padded(observation: Observation[BlockLayout]) -> Estimate:
        found = estimate(Observation(observation.values, assumed, observation.noise_var))
        padding = ((0, 0), (0, observation.layout.taps - assumed.taps), (0, 0))
        error_var = np.broadcast_to(found.error_var, (len(found.channel), assumed.taps, 1))
        return replace(
            found, channel=np.pad(found.channel, padding), error_var=np.pad(error_var, padding)
        )

    return padded
