"""Squared errors with no true channel, and what the uncertainty of the noise does to them.

For labels y = h + n, whose noise has the energy V, and an estimate f,

    |f - h|^2 = |f - y|^2 - V + 2 Re <n, f>        in the mean.

The last term is zero at values that the estimator did not see. At the pilots, Stein's lemma gives
it from a probe b that is distributed as the noise is:

    <n, f> = <b, f(y + e b) - f(y - e b)> / (2 e)

The residual is taken at those two points too. The whole is then unbiased for an observation with
1 + e^2 times the noise, even where f jumps, as thresholds and `guard` make it do.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from chanlab.radio.arrays import Complex, Index, Real, energy, to_db
from chanlab.radio.channel_set import Batch
from chanlab.radio.observation import Observation

# This is e. It adds 0.1 dB of noise; a smaller one would make each jump of f count for more.
_STEP = 0.15
# An error grows at most as the noise does, so that is the most by which a score is too high.
PROBE_NOISE_DB = float(to_db(1 + _STEP**2))
_LEAST_SNR = 0.01  # keeps the channel power of a slot that holds mere noise above zero


@dataclass(frozen=True)
class BlindTerms:
    """Sums over the labelled places of a batch, each [batch, slot]."""

    error: Real  # unbiased, and so at times below zero
    power: Real  # of the channel
    noise: Real  # V
    sensitivity: Real  # the derivative of `error` by the logarithm of the noise variance


def blind_terms(answer: Callable[[Batch[Any]], Complex], batch: Batch[Any]) -> BlindTerms:
    """For a batch from `CapturedSet.at_snr`. `answer` is called twice for each probe."""
    observed = batch.observation
    noise = batch.label_noise
    assert noise is not None
    assert batch.labelled is not None
    assert observed.noise_var is not None
    labels = batch.truth * batch.labelled
    residual = np.zeros(labels.shape[:2])
    covariance = np.zeros(labels.shape[:2])
    for probe in noise.probes:
        at_pilots = observed.layout.at_pilots(probe)
        counted = (probe * (noise.tied & batch.labelled)).conj()
        for step in (_STEP, -_STEP):
            values = observed.values + step * at_pilots
            probed = Observation(values, observed.layout, observed.noise_var * (1 + _STEP**2))
            miss = answer(replace(batch, observation=probed)) * batch.labelled - labels
            residual += energy(miss, 2)
            # The labels drop out of the sum over both steps.
            covariance += (counted * miss).real.sum(axis=(2, 3, 4), dtype=np.float64) / step
    calls = 2 * len(noise.probes)
    noise_energy = noise.variance.sum(axis=(2, 3, 4), dtype=np.float64) + np.zeros(residual.shape)
    noise_energy *= labels.any(axis=(2, 3, 4))  # a lost slot holds no noise
    sensitivity = 2 * covariance / calls - noise_energy
    power = np.maximum(energy(labels, 2) - noise_energy, _LEAST_SNR * noise_energy)
    return BlindTerms(residual / calls + sensitivity, power, noise_energy, sensitivity)


@dataclass(frozen=True)
class NoiseUncertainty:
    """How far blind errors may be off, because the noise is not known exactly."""

    common_error: float  # the relative standard error that all noise variances share
    sensitivity: Real  # as in `BlindTerms`, [snr, trajectory, slot]
    noise: Real  # V, [trajectory, slot]
    scatter: Real  # the standard error of V, independent between slots, [trajectory, slot]

    def take(self, trajectories: Index | slice, slots: slice) -> Self:
        """The part that belongs to some trajectories and slots."""
        return replace(
            self,
            sensitivity=self.sensitivity[:, trajectories][..., slots],
            noise=self.noise[trajectories][..., slots],
            scatter=self.scatter[trajectories][..., slots],
        )

    def resolution(self, axis: int | None = None) -> Real:
        """The least summed error that these data tell from zero. It is the same for all models."""
        common = self.common_error * self.noise.sum(axis)
        return 2 * np.sqrt(common**2 + (self.scatter**2).sum(axis))


def kept_positive(ratio: Real, resolution: Real | float) -> Real:
    """`ratio` from `resolution` up. Below, a smooth curve above 0 that keeps the order."""
    return np.where(
        ratio >= resolution, ratio, resolution**2 / (2 * resolution - np.minimum(ratio, resolution))
    )
