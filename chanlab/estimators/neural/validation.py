"""A small, fixed part of the validation data, scored at each checkpoint."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from chanlab.estimators.neural.calibration import Calibration, channel_power
from chanlab.radio.arrays import energy, to_db
from chanlab.radio.channel_set import Batch, ChannelSet
from chanlab.radio.observation import Estimate, Observation

_MOST_SNRS = 6
_MOST_TRAJECTORIES = 32  # at each SNR


@dataclass(frozen=True)
class ValidationSample:
    """Each SNR gets other trajectories, so that the score sees as many as possible."""

    by_snr: list[list[Batch]]

    @classmethod
    def of(cls, validation: ChannelSet, size: float) -> "ValidationSample":
        """About `size` observations, and at least one at each SNR that is used."""
        grid = validation.scenario.snr_db
        picks = np.linspace(0, len(grid) - 1, min(len(grid), _MOST_SNRS)).round().astype(int)
        count = int(np.clip(size / len(picks), 1, min(len(validation), _MOST_TRAJECTORIES)))
        positions = np.arange(len(picks) * count).reshape(-1, count) % len(validation)
        parts = zip(picks, positions, strict=True)
        return cls([list(validation.take(part).at_snr(grid[pick])) for pick, part in parts])

    def __len__(self) -> int:
        return sum(len(batch.truth) for batches in self.by_snr for batch in batches)

    def score(self, estimate: Callable[[Observation], Estimate]) -> tuple[float, Calibration]:
        """The mean NMSE in dB, and the error variances that go with it."""
        nmse, groups = [], []
        for batches in self.by_snr:
            slots, true_power = [], 0.0
            for batch in batches:
                answer = estimate(batch.observation)
                values = batch.truth[0, 0, ..., batch.observation.layout.used].size
                error = energy(answer.channel - batch.truth, 2) / values
                power = channel_power(batch.observation, answer.noise_var)
                slots.append(np.stack([power, answer.noise_var, error]).reshape(3, -1))
                true_power += float(energy(batch.truth, 1).sum()) / values
            groups.append(np.hstack(slots))
            nmse.append(groups[-1][2].sum() / true_power)
        return float(to_db(np.array(nmse)).mean()), Calibration.fit(groups)
