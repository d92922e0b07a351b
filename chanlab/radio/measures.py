"""NMSE, the score, and how sure one can be of them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from chanlab.radio.arrays import Complex, Index, Real, energy, to_db
from chanlab.radio.channel_set import Batch, ChannelSet
from chanlab.radio.observation import Estimate, Observation

_RESAMPLES = 1000


@dataclass(frozen=True)
class Errors:
    """Squared errors kept by trajectory, so that they can be resampled, paired and sliced."""

    snr_db: tuple[float, ...]
    error: Real  # [snr, trajectory, slot]
    power: Real  # [trajectory, slot]

    @property
    def by_snr_db(self) -> Real:
        """NMSE at each SNR: summed error over summed channel power."""
        return to_db(self.error.sum(axis=(1, 2)) / self.power.sum())

    @property
    def by_slot_db(self) -> Real:
        """The score of each slot."""
        return to_db(self.error.sum(axis=1) / self.power.sum(axis=0)).mean(axis=0)

    @property
    def nmse_db(self) -> float:
        """The score: the mean of the decibel values over the SNR grid."""
        return float(self.by_snr_db.mean())

    def take(self, trajectories: Index | slice = slice(None), slots: slice = slice(None)) -> Self:
        return replace(
            self,
            error=self.error[:, trajectories][..., slots],
            power=self.power[trajectories][..., slots],
        )

    def interval_db(self) -> tuple[float, float]:
        """The score's 95% interval, from a bootstrap over trajectories."""
        return _central_95(self._resampled_scores())

    def difference_db(self, other: "Errors") -> tuple[float, float]:
        """The 95% interval of this score minus the other's, paired on the same trajectories."""
        if self.snr_db != other.snr_db or not np.allclose(self.power, other.power, rtol=1e-4):
            raise ValueError("a paired comparison needs the same trajectories and SNRs")
        return _central_95(self._resampled_scores() - other._resampled_scores())

    def _resampled_scores(self) -> Real:
        error, power = self.error.sum(axis=2), self.power.sum(axis=1)
        rng = np.random.default_rng(0)  # the same picks for every model, which pairs them
        picks = (rng.integers(len(power), size=len(power)) for _ in range(_RESAMPLES))
        ratios = [error[:, pick].sum(axis=1) / power[pick].sum() for pick in picks]
        return to_db(np.array(ratios)).mean(axis=1)


def measure(
    estimate: Callable[[Observation[Any]], Estimate],
    channels: ChannelSet[Any],
    snr_db: Sequence[float] | None = None,
    *,
    give_noise_var: bool = True,
) -> Errors:
    """Score an estimator's `estimate` method, by default over the scenario's SNR grid."""

    def answer(batch: Batch[Any]) -> Complex:
        seen = batch.observation
        return estimate(seen if give_noise_var else Observation(seen.values, seen.layout)).channel

    return measure_batches(answer, channels, snr_db)


def measure_batches(
    answer: Callable[[Batch[Any]], Complex],
    channels: ChannelSet[Any],
    snr_db: Sequence[float] | None = None,
) -> Errors:
    """As `measure`, for references such as the limit, which are told more than an estimator."""
    grid = tuple(snr_db or channels.scenario.snr_db)
    leading = channels.layouts[0].leading_axes
    slots = int(np.prod(channels.scenario.trajectory_shape[: leading - 1]))
    error = np.empty((len(grid), len(channels), slots))
    power = np.empty((len(channels), slots))
    for index, snr in enumerate(grid):
        for batch in channels.at_snr(snr):
            miss = answer(batch) - batch.truth
            error[index, batch.positions] = energy(miss, leading).reshape(-1, slots)
            power[batch.positions] = energy(batch.truth, leading).reshape(-1, slots)
    return Errors(grid, error, power)


def _central_95(values: Real) -> tuple[float, float]:
    low, high = np.percentile(values, [2.5, 97.5])
    return float(low), float(high)
