"""A network's error variance, read from its errors on validation data."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from chanlab.radio.arrays import Array, Real, from_db, namespace, to_db
from chanlab.radio.noise import pilot_power, running_mean
from chanlab.radio.observation import Observation


@dataclass(frozen=True)
class Calibration:
    """A model's NMSE as a piecewise linear function of the SNR that the pilots show.

    Attributes:
        knots: [point, (SNR, NMSE)], in dB and by rising SNR.
    """

    knots: Real

    @classmethod
    def uninformed(cls) -> "Calibration":
        """Before any fit: the error is the noise, and at most the channel's power."""
        return cls(np.array([[0.0, 0.0], [100.0, -100.0]]))

    @classmethod
    def fit(cls, groups: Sequence[Real]) -> "Calibration":
        """One point from each group of slots, [(channel power, noise variance, error), slot]."""
        means = np.array([group.mean(axis=1) for group in groups])
        power, noise_var, error = means.T
        snr_db = to_db(power / noise_var)
        nmse_db = to_db(error / power)
        knots = np.stack([snr_db, nmse_db], axis=1)[np.argsort(snr_db)]
        # Below the lowest SNR the error grows with the noise. Above the highest it is held.
        return cls(np.vstack([knots[0] + [-100, 100], knots]))

    def error_var(self, power: Real, noise_var: Real) -> Real:
        """The error variance of slots with this channel power and noise variance, [batch, slot]."""
        nmse_db = np.interp(to_db(power / noise_var), *self.knots.T)
        return power * from_db(nmse_db)


def channel_power(observation: Observation, noise_var: Real) -> Real:
    """The power of the pilots so far less their noise, [batch, slot]."""
    total = running_mean(pilot_power(observation))
    return power_above_noise(total, noise_var, observation.values[0, 0].size)


def power_above_noise(total: Array, noise_var: Array, pilots: int) -> Array:
    """`channel_power` from the mean power so far of so many pilots a slot, for tensors too.

    It is at least half a standard error of that power, below which the pilots resolve nothing.
    """
    resolution = total / (4 * pilots) ** 0.5
    return namespace(total).maximum(total - running_mean(noise_var), resolution)
