"""Rayleigh fading with Jakes' spectrum, from Sionna's sum of sinusoids.

Fading depends on Doppler times time alone, so time is counted in Doppler cycles and one model
serves every trajectory. It is also band-limited: a few samples a cycle fix all the others. Sionna,
whose cost grows with the samples, is asked for those few, and the rest are interpolated.
"""

from dataclasses import dataclass
from functools import cache
from math import ceil, inf, log2, prod

import numpy as np
from scipy.constants import speed_of_light
from sionna.phy.channel.tr38901 import TDL

from chanlab.radio.arrays import Complex, Real

# The interpolation's largest error on any sinusoid of unit amplitude within the band: -100 dB.
TOLERANCE = 1e-5
_ROUNDING = 1e-13  # the variance of single precision's error in a sample
_MOST_NODES = 96


@dataclass(frozen=True)
class Fading:
    """Processes at their nodes. Whatever is linear in them can be done there too, at less cost."""

    gains: Complex  # [trajectory, node, ...]
    times: Real  # in cycles, [trajectory, node]
    weights: Real | None  # [trajectory, step, node]; None where each step is a node

    def at_steps(self, values: Complex) -> Complex:
        """complex64 [trajectory, node, ...] to [trajectory, step, ...]."""
        if self.weights is None:
            return values
        parts = values.reshape(*values.shape[:2], -1).view(np.float32)
        return (self.weights @ parts).view(np.complex64).reshape(len(values), -1, *values.shape[2:])


def rayleigh(shape: tuple[int, ...], steps: int, cycles_per_step: Real) -> Fading:
    """Independent processes of unit power, `shape` of them for each trajectory.

    Each trajectory has its own Doppler shift times step. Call within `simulate`.
    """
    trajectories, count = len(cycles_per_step), prod(shape)
    times, weights = np.multiply.outer(cycles_per_step, np.arange(steps)), None
    # Rounded up to an eighth of an octave, so that few sets of nodes are ever worked out.
    nodes = _nodes(2 ** (ceil(8 * log2(max(times.max(), 1e-3))) / 8))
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
        if np.abs(interpolated - np.exp(np.outer(times, radians))).max() < TOLERANCE:
            return nodes
    return None


def _sample(count: int, steps: int, spacing: float) -> Complex:
    """[process, step]"""
    model = _one_hertz()
    gains, _ = model(ceil(count / model.num_clusters), steps, 1 / spacing if spacing else inf)
    unit = gains.numpy() * model.mean_powers.numpy()[:, None] ** -0.5
    return unit.reshape(-1, steps)[:count]


@cache
def _one_hertz() -> TDL:
    return TDL(
        "A30", carrier_frequency=speed_of_light, min_speed=1.0, precision="single", device="cpu"
    )
