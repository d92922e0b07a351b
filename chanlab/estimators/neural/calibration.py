"""A network's error variance, read from its errors on validation data."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from chanlab.radio.arrays import Real, from_db, to_db
from chanlab.radio.noise import pilot_power, running_mean
from chanlab.radio.observation import Observation


@dataclass(frozen=True)
class Calibration:
    """NMSE against the SNR that the pilots show: `knots` is [point, (SNR, NMSE)] in dB."""

    knots: Real

    @classmethod
    def uninformed(cls) -> "Calibration":
        """Before any fit: the error is the noise, and at most the channel's power."""
        return cls(np.array([[0.0, 0.0], [100.0, -100.0]]))

    @classmethod
    def fit(cls, groups: Sequence[Real]) -> "Calibration":
        """One point from each group of slots, [(channel power, noise variance, error), slot]."""
        means = np.array([group.mean(axis=1) for group in groups])
        snr_db, nmse_db = to_db(means[:, 0] / means[:, 1]), to_db(means[:, 2] / means[:, 0])
        knots = np.stack([snr_db, nmse_db], axis=1)[np.argsort(snr_db)]
        # Below the lowest SNR the error grows with the noise. Above the highest it is held.
        return cls(np.vstack([knots[0] + [-100, 100], knots]))

    def error_var(self, power: Real, noise_var: Real) -> Real:
        return power * from_db(np.interp(to_db(power / noise_var), *self.knots.T))


def channel_power(observation: Observation, noise_var: Real) -> Real:
    """The pilots' power less the noise, [batch, slot]; at least what so few pilots can resolve."""
    total = running_mean(pilot_power(observation))
    resolution = total / np.sqrt(4 * observation.values[0, 0].size)
    return np.maximum(total - running_mean(noise_var), resolution)
