"""Rayleigh fading with Jakes' spectrum, from Sionna's sum of sinusoids.

Fading depends on Doppler times time alone, so time is counted in Doppler cycles and one model
serves every trajectory. It is also band-limited: a few samples a cycle fix all the others. Sionna,
whose cost grows with the samples, is asked for those few, and the rest are interpolated.
"""

from dataclasses import dataclass
from functools import cache
from math import ceil, inf, log2, prod
from typing import TYPE_CHECKING

import numpy as np

from chanlab.radio.arrays import Complex, Real
from chanlab.radio.channels.motion import LIGHT_M_S

if TYPE_CHECKING:
    from sionna.phy.channel.tr38901 import TDL

# The interpolation's largest error on any sinusoid of unit amplitude within the band: -100 dB.
_TOLERANCE = 1e-5
_ROUNDING = 1e-13  # the variance of single precision's error in a sample
_MOST_NODES = 96  # past this, every step is sampled
_SHORTEST_SPAN = 1e-3  # cycles; a still channel is interpolated as if it lasted this long
_SPANS_PER_OCTAVE = 8  # spans are rounded up to these, so that few sets of nodes are worked out


@dataclass(frozen=True)
class Fading:
    """Fading processes at their nodes, which are the few times at which they were sampled.

    Whatever is linear in the gains can be done at the nodes, at less cost, before `at_steps`.
    """

    gains: Complex  # [trajectory, node, ...]
    times: Real  # in cycles, [trajectory, node]
    weights: Real | None  # [trajectory, step, node]; None where each step is a node

    def at_steps(self, values: Complex) -> Complex:
        """Interpolate complex64 [trajectory, node, ...] to [trajectory, step, ...]."""
        if self.weights is None:
            return values
        parts = values.reshape(*values.shape[:2], -1).view(np.float32)
        return (self.weights @ parts).view(np.complex64).reshape(len(values), -1, *values.shape[2:])


def rayleigh(shape: tuple[int, ...], steps: int, cycles_per_step: Real) -> Fading:
    """Independent Rayleigh processes of unit power. Call it within a channel model's `simulate`.

    Args:
        shape: How many processes each trajectory has, such as (antennas, taps).
        steps: At how many evenly spaced times they are wanted.
        cycles_per_step: The largest Doppler shift times the step's duration, [trajectory].
    """
    trajectories = len(cycles_per_step)
    count = prod(shape)
    times = np.multiply.outer(cycles_per_step, np.arange(steps))
    weights = None
    span = max(times.max(), _SHORTEST_SPAN)
    nodes = _nodes(2 ** (ceil(_SPANS_PER_OCTAVE * log2(span)) / _SPANS_PER_OCTAVE))
    if nodes is None or nodes.count >= steps:
        sampled = np.stack([_sample(count, steps, each) for each in cycles_per_step.tolist()])
    else:
        sampled = _sample(trajectories * count, nodes.count, nodes.spacing)
        weights = nodes.weights(times).astype(np.float32)
        times = np.broadcast_to(nodes.times, (trajectories, nodes.count))
    gains = sampled.reshape(trajectories, count, -1).swapaxes(1, 2).copy()
    return Fading(gains.reshape(*times.shape, *shape), times, weights)


@dataclass(frozen=True)
class _Nodes:
    """Evenly spaced times from zero, and the Wiener interpolator for a flat spectrum up to 1 Hz."""

    count: int
    spacing: float

    @property
    def times(self) -> Real:
        return self.spacing * np.arange(self.count)

    def weights(self, times: Real) -> Real:
        """[..., node]"""
        powers, modes = _modes(self)
        # Mode by mode: the covariance is too close to singular for its inverse to be formed.
        return (self.covariance(times) @ modes / (powers + _ROUNDING)) @ modes.T

    def covariance(self, times: Real) -> Real:
        return np.sinc(2 * np.subtract.outer(times, self.times))


@cache
def _modes(nodes: _Nodes) -> tuple[Real, Real]:
    return np.linalg.eigh(nodes.covariance(nodes.times))


@cache
def _nodes(span: float) -> _Nodes | None:
    """The fewest that meet the tolerance over `span` cycles; None if that takes too many."""
    for count in range(ceil(2 * span) + 1, _MOST_NODES + 1):
        nodes = _Nodes(count, span / (count - 1))
        times = np.linspace(0, span, 6 * count)
        radians = 2j * np.pi * np.linspace(0, 1, 2 * count)
        interpolated = nodes.weights(times) @ np.exp(np.outer(nodes.times, radians))
        if np.abs(interpolated - np.exp(np.outer(times, radians))).max() < _TOLERANCE:
            return nodes
    return None


def _sample(count: int, steps: int, spacing: float) -> Complex:
    """[process, step]"""
    model = _one_hertz()
    gains, _ = model(ceil(count / model.num_clusters), steps, 1 / spacing if spacing else inf)
    unit = gains.numpy() * model.mean_powers.numpy()[:, None] ** -0.5
    return unit.reshape(-1, steps)[:count]


@cache
def _one_hertz() -> "TDL":
    """Sionna's taps at a Doppler shift of 1 Hz: a speed of 1 m/s at a wavelength of 1 m."""
    from sionna.phy.channel.tr38901 import TDL

    return TDL(
        "A30", carrier_frequency=float(LIGHT_M_S), min_speed=1.0, precision="single", device="cpu"
    )
