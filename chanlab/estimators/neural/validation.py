"""A small, fixed part of the validation data, scored at each checkpoint."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from time import perf_counter

import numpy as np

from chanlab.estimators.budget import Budget
from chanlab.estimators.interpolation import linear_interpolation
from chanlab.estimators.memo import remembered
from chanlab.estimators.neural.blind_validation import BlindSample
from chanlab.estimators.neural.calibration import Calibration, channel_power
from chanlab.estimators.neural.state import Plan
from chanlab.radio.arrays import energy, to_db
from chanlab.radio.channel_set import Batch, ChannelSet
from chanlab.radio.observation import Estimate, Observation

_MOST_SNRS = 6
_MOST_TRAJECTORIES = 32  # at each SNR
_VALIDATION_SHARE = 0.08  # of the budget
_SCATTER_DB = 1.0  # about how much two equally good models differ on one observation
_STEP_COST = 3  # a training step costs about this many forward passes
# The sample is sized for the usual count. Each count falls on the tenths, where states are saved.
_USUAL_CHECKPOINTS = 10
_CHECKPOINT_COUNTS = (2, 5, 10, 20, 50, 100)
_NOISELESS_SNR_DB = 100


@dataclass(frozen=True)
class ValidationSample:
    """The observations that each checkpoint is scored on.

    Each SNR gets other trajectories, so that the score sees as many as possible. A slow network can
    afford only a few, which may be 5 dB easier or harder than the rest. `ls` shows by how much, and
    the errors are corrected by that, so that trials stay comparable.
    """

    by_snr: list[list[Batch]]
    corrections: list[float]  # the NMSE of `ls` on the largest sample over that on this one

    @classmethod
    def of(cls, validation: ChannelSet, size: float) -> "ValidationSample":
        """About `size` observations, and at least one at each SNR that is used."""
        snrs_db = validation.scenario.snr_db
        picks = np.linspace(0, len(snrs_db) - 1, min(len(snrs_db), _MOST_SNRS)).round().astype(int)
        most = min(len(validation), _MOST_TRAJECTORIES)
        count = int(np.clip(size / len(picks), 1, most))
        largest = [
            (validation.take((index * most + np.arange(most)) % len(validation)), snrs_db[pick])
            for index, pick in enumerate(picks)
        ]
        by_snr = [list(each.take(slice(count)).at_snr(snr_db)) for each, snr_db in largest]
        on_largest = remembered(
            "NMSE of ls",
            [validation],
            lambda: [_ls_nmse(each.at_snr(snr_db)) for each, snr_db in largest],
        )
        corrections = [
            nmse / _ls_nmse(batches) for nmse, batches in zip(on_largest, by_snr, strict=True)
        ]
        return cls(by_snr, corrections)

    def __len__(self) -> int:
        return sum(len(batch.truth) for batches in self.by_snr for batch in batches)

    def score(self, estimate: Callable[[Observation], Estimate]) -> tuple[float, Calibration]:
        """The mean NMSE in dB, and the error variances that go with it."""
        nmse = []
        groups = []  # for each SNR, [(channel power, noise variance, error), slot]
        for batches, correction in zip(self.by_snr, self.corrections, strict=True):
            slots = []
            true_power = 0.0
            for batch in batches:
                found = estimate(batch.observation)
                slot_values = batch.truth[0, 0, ..., batch.observation.layout.used].size
                error = correction * energy(found.channel - batch.truth, 2) / slot_values
                power = channel_power(batch.observation, found.noise_var)
                slots.append(np.stack([power, found.noise_var, error]).reshape(3, -1))
                true_power += float(energy(batch.truth, 1).sum()) / slot_values
            group = np.hstack(slots)
            groups.append(group)
            nmse.append(group[2].sum() / true_power)
        return float(to_db(np.array(nmse)).mean()), Calibration.fit(groups)


class Validator:
    """Scores one model at the checkpoints of a fit, on as large a sample as the budget affords.

    Args:
        estimate: The model's `estimate`.
        validation: The trajectories that the sample is taken from.
        budget: The budget of the fit, of which validation may take a fixed share.
        step_size: What one training step learns from, in whole trajectories.
        earlier: The plan of the fit that this one continues. It is kept if the budget is the same.
    """

    def __init__(
        self,
        estimate: Callable[[Observation], Estimate],
        validation: ChannelSet,
        budget: Budget,
        step_size: float,
        earlier: Plan | None,
    ) -> None:
        sample_type = ValidationSample if validation.has_truth else BlindSample
        self._estimate = estimate
        self._scored_afterwards = budget.scored_afterwards * len(validation.scenario.snr_db)
        self._seconds_per_estimate = 0.0
        affordable = math.inf  # observations that could be estimated with the whole budget
        if budget.steps is not None:
            affordable = budget.steps * step_size * _STEP_COST
        if budget.seconds is not None:
            self._seconds_per_estimate = _time_one_estimate(estimate, validation)
            affordable = min(affordable, budget.seconds / self._seconds_per_estimate)
        if earlier and (earlier.steps, earlier.seconds) == (budget.steps, budget.seconds):
            self._sample = sample_type.of(validation, earlier.sample_size)
            self.plan = earlier
            return
        allowance = affordable * _VALIDATION_SHARE
        size = allowance / _USUAL_CHECKPOINTS
        self._sample = sample_type.of(validation, size)
        fitting = [n for n in _CHECKPOINT_COUNTS if n * len(self._sample) <= allowance]
        checkpoints = max(fitting, default=_CHECKPOINT_COUNTS[0])
        self.plan = Plan(budget.steps, budget.seconds, size, checkpoints)

    @property
    def reserve_s(self) -> float:
        """The time for the last checkpoint, and for what the caller scores afterwards."""
        return (self._scored_afterwards + len(self._sample)) * self._seconds_per_estimate

    @property
    def tolerance_db(self) -> float:
        """By how much a checkpoint may lead through luck with this sample."""
        return _SCATTER_DB / math.sqrt(len(self._sample))

    def score(self) -> tuple[float, Calibration]:
        """The model's mean NMSE in dB, and the error variances that go with it."""
        start = perf_counter()
        found = self._sample.score(self._estimate)
        self._seconds_per_estimate = (perf_counter() - start) / len(self._sample)
        return found


def error_floor(channels: ChannelSet) -> float:
    """The NMSE of `ls` without noise: about what the pilots are too sparse to show."""
    sample = channels.take(slice(_MOST_TRAJECTORIES))
    return remembered("error floor", [sample], lambda: _ls_nmse(sample.at_snr(_NOISELESS_SNR_DB)))


def _time_one_estimate(
    estimate: Callable[[Observation], Estimate], validation: ChannelSet
) -> float:
    batch = next(validation.take(slice(1)).at_snr(validation.scenario.snr_db[0]))
    times = []
    for _ in range(2):  # the first call also fills caches
        start = perf_counter()
        estimate(batch.observation)
        times.append(perf_counter() - start)
    return min(times)


def _ls_nmse(batches: Iterable[Batch]) -> float:
    error = 0.0
    power = 0.0
    for batch in batches:
        layout = batch.observation.layout
        difference = linear_interpolation(layout)(batch.observation.values) - batch.truth
        if layout.unused_subcarriers:
            difference = difference[..., layout.used]
        error += float(energy(difference, 0))
        power += float(energy(batch.truth, 0))
    return error / power
