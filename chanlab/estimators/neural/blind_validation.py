"""Validation on noisy captures, which have no true channels and only one SNR."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from chanlab.estimators.neural.calibration import Calibration
from chanlab.radio.arrays import from_db
from chanlab.radio.channel_set import ChannelSet
from chanlab.radio.measures import measure
from chanlab.radio.observation import Estimate, Observation

_ESTIMATES_PER_TRAJECTORY = 4  # what a blind score costs
_FEWEST_TRAJECTORIES = 24  # with fewer, chance would choose among the checkpoints
_MOST_TRAJECTORIES = 200


@dataclass(frozen=True)
class BlindSample:
    """The captures that each checkpoint is scored on. It is used as `ValidationSample` is."""

    channels: ChannelSet

    @classmethod
    def of(cls, validation: ChannelSet, size: float) -> "BlindSample":
        """A sample whose score costs about `size` estimates."""
        count = np.clip(size / _ESTIMATES_PER_TRAJECTORY, _FEWEST_TRAJECTORIES, _MOST_TRAJECTORIES)
        return cls(validation.take(slice(int(count))))

    def __len__(self) -> int:
        return _ESTIMATES_PER_TRAJECTORY * len(self.channels)

    def score(self, estimate: Callable[[Observation], Estimate]) -> tuple[float, Calibration]:
        """The blind score in dB, and a calibration from that one point."""
        errors = measure(estimate, self.channels)
        power_noise_error = from_db(np.array([[0], [-errors.snr_db[0]], [errors.nmse_db]]))
        return errors.nmse_db, Calibration.fit([power_noise_error])
