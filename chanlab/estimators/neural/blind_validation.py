"""As `ValidationSample`, for captures: a blind score at the one SNR that they have."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from chanlab.estimators.neural.calibration import Calibration
from chanlab.radio.arrays import from_db
from chanlab.radio.channel_set import ChannelSet
from chanlab.radio.measures import measure
from chanlab.radio.observation import Estimate, Observation

_ESTIMATES = 4  # that a blind score makes of each trajectory
_TRAJECTORIES = (24, 200)  # with fewer, chance would choose among the checkpoints


@dataclass(frozen=True)
class BlindSample:
    channels: ChannelSet

    @classmethod
    def of(cls, validation: ChannelSet, size: float) -> "BlindSample":
        """Enough for about `size` estimates."""
        return cls(validation.take(slice(int(np.clip(size / _ESTIMATES, *_TRAJECTORIES)))))

    def __len__(self) -> int:
        return _ESTIMATES * len(self.channels)

    def score(self, estimate: Callable[[Observation], Estimate]) -> tuple[float, Calibration]:
        errors = measure(estimate, self.channels)
        point = from_db(np.array([[0], [-errors.snr_db[0]], [errors.nmse_db]]))
        return errors.nmse_db, Calibration.fit([point])
