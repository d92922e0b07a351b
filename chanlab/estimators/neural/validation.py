"""A small, fixed part of the validation data, scored at each checkpoint."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from chanlab.estimators.interpolation import linear_interpolation
from chanlab.estimators.neural.calibration import Calibration, channel_power
from chanlab.radio.arrays import energy, to_db
from chanlab.radio.channel_set import Batch, ChannelSet
from chanlab.radio.observation import Estimate, Observation

_MOST_SNRS = 6
_MOST_TRAJECTORIES = 32  # at each SNR


@dataclass(frozen=True)
class ValidationSample:
    """Each SNR gets other trajectories, so that the score sees as many as possible.

    A slow network can afford only a few, which may be 5 dB easier or harder than the rest. `ls`
    shows by how much, and the errors are corrected by that, so that trials stay comparable.
    """

    by_snr: list[list[Batch]]
    corrections: list[float]  # the NMSE of `ls` on the largest sample over that on this one

    @classmethod
    def of(cls, validation: ChannelSet, size: float) -> "ValidationSample":
        """About `size` observations, and at least one at each SNR that is used."""
        grid = validation.scenario.snr_db
        picks = np.linspace(0, len(grid) - 1, min(len(grid), _MOST_SNRS)).round().astype(int)
        most = min(len(validation), _MOST_TRAJECTORIES)
        count = int(np.clip(size / len(picks), 1, most))
        by_snr, corrections = [], []
        for turn, pick in enumerate(picks):
            largest = validation.take((turn * most + np.arange(most)) % len(validation))
            by_snr.append(list(largest.take(slice(count)).at_snr(grid[pick])))
            usual = _ls_nmse(largest.at_snr(grid[pick]) if count < most else by_snr[-1])
            corrections.append(usual / _ls_nmse(by_snr[-1]))
        return cls(by_snr, corrections)

    def __len__(self) -> int:
        return sum(len(batch.truth) for batches in self.by_snr for batch in batches)

    def score(self, estimate: Callable[[Observation], Estimate]) -> tuple[float, Calibration]:
        """The mean NMSE in dB, and the error variances that go with it."""
        nmse, groups = [], []
        for batches, correction in zip(self.by_snr, self.corrections, strict=True):
            slots, true_power = [], 0.0
            for batch in batches:
                answer = estimate(batch.observation)
                values = batch.truth[0, 0, ..., batch.observation.layout.used].size
                error = correction * energy(answer.channel - batch.truth, 2) / values
                power = channel_power(batch.observation, answer.noise_var)
                slots.append(np.stack([power, answer.noise_var, error]).reshape(3, -1))
                true_power += float(energy(batch.truth, 1).sum()) / values
            groups.append(np.hstack(slots))
            nmse.append(groups[-1][2].sum() / true_power)
        return float(to_db(np.array(nmse)).mean()), Calibration.fit(groups)


def error_floor(channels: ChannelSet) -> float:
    """The NMSE of `ls` without noise: about what the pilots are too sparse to show."""
    return _ls_nmse(channels.take(slice(_MOST_TRAJECTORIES)).at_snr(100))


def _ls_nmse(batches: Iterable[Batch]) -> float:
    error = power = 0.0
    for batch in batches:
        layout = batch.observation.layout
        miss = linear_interpolation(layout)(batch.observation.values) - batch.truth
        error += float(energy(miss[..., layout.used] if layout.unused_subcarriers else miss, 0))
        power += float(energy(batch.truth, 0))
    return error / power
