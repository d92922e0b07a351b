"""How a model is scored: on a small validation sample to rank it, and on both splits for a card."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
from scipy.special import ndtri, stdtrit

from chanlab.errors import ChanlabError, InputError
from chanlab.estimators.base import AnyEstimator
from chanlab.platform.datasets import DatasetVersion
from chanlab.radio.arrays import Index
from chanlab.radio.channel_set import ChannelSet
from chanlab.radio.measures import UNRESOLVED_DB, Errors, join_errors, measure

_FEWEST_IN_A_SPLIT = 2  # an interval needs at least two
# The validation sample has about so many channel values, and this range of observations.
_SAMPLE_VALUES = 2**18
_SAMPLE_OBSERVATIONS = (24, 96)
# A paired comparison on fewer trajectories than this decides nothing, unless they are all.
_FEWEST_TO_COMPARE = 8


@dataclass(frozen=True)
class Scores:
    """A model's errors on every `every`-th trajectory of each split.

    `front_end_test` is the error of the estimate that the model refines, if it refines one.
    """

    validation: Errors
    test: Errors
    front_end_test: Errors | None
    every: int


def check_size(dataset: DatasetVersion) -> DatasetVersion:
    """Raises InputError if a split is too small to score on."""
    sizes = {name: dataset.splits[name] for name in ("train", "validation", "test")}
    if min(sizes.values()) < _FEWEST_IN_A_SPLIT:
        have = ", ".join(f"{count} for {name}" for name, count in sizes.items())
        raise InputError(
            f"{dataset.reference} has too few trajectories to fit and score: {have}. Each split "
            f"needs at least {_FEWEST_IN_A_SPLIT}, which takes about 20 in all"
        )
    return dataset


def errors_of(
    estimator: AnyEstimator, channels: ChannelSet[Any], snr_db: Sequence[float]
) -> Errors:
    """The one measure of sweeps and of `train`. Raises ChanlabError if it is not finite."""
    errors = measure(estimator.estimate, channels, snr_db)
    if not np.isfinite(errors.error).all():
        raise ChanlabError(f"{estimator.name} gave estimates that are not finite")
    return errors


def score_sample(estimator: AnyEstimator, validation: ChannelSet[Any]) -> tuple[float, float]:
    """The score in dB on the sample, and the seconds that one observation took.

    The sample depends on the dataset alone. Each SNR has other trajectories, as far as they go.
    """
    scenario = validation.scenario
    size = np.clip(_SAMPLE_VALUES / prod(scenario.trajectory_shape), *_SAMPLE_OBSERVATIONS)
    at_each_snr = min(int(np.ceil(size / len(scenario.snr_db))), len(validation))
    order = np.random.default_rng(0).permutation(len(validation))
    scores = []
    seconds = []
    for turn, snr_db in enumerate(scenario.snr_db):
        positions = order[(turn * at_each_snr + np.arange(at_each_snr)) % len(order)]
        started = time.perf_counter()
        errors = errors_of(estimator, validation.take(np.sort(positions)), [snr_db])
        scores.append(errors.nmse_db)
        seconds.append(time.perf_counter() - started)
    return float(np.mean(scores)), float(np.median(seconds)) / at_each_snr


def score_splits(
    estimator: AnyEstimator, validation: ChannelSet[Any], test: ChannelSet[Any], seconds: float
) -> Scores:
    """Score the whole splits, or every 2nd, 4th, ... trajectory where `seconds` allow no more.

    It starts with two trajectories of each split, and doubles their number while there is time.
    """
    scorings = [_Scoring(estimator, validation), _Scoring(estimator, test)]
    front_end = estimator.front_end_model()
    if front_end:
        scorings.append(_Scoring(front_end, test))
    deadline = time.monotonic() + seconds
    every = 1
    while 2 * every < min(len(validation), len(test)):
        every *= 2
    unscored = slice(0, None, every)
    while True:
        started = time.monotonic()
        for scoring in scorings:
            scoring.add(unscored)
        now = time.monotonic()
        next_round_seconds = 2 * (now - started)
        if every == 1 or now + next_round_seconds > deadline:
            break
        unscored = slice(every // 2, None, every)  # those halfway between the scored ones
        every //= 2
    errors = [scoring.errors() for scoring in scorings]
    return Scores(errors[0], errors[1], errors[2] if front_end else None, every)


def interval_db(errors: Errors, every: int) -> list[float]:
    """The score's 95% interval. A bootstrap is too sure of a sample, so Student's t widens it."""
    interval = np.array(errors.interval_db())
    if every > 1:
        count = len(errors.power)
        widening = stdtrit(count - 1, 0.975) / ndtri(0.975) * np.sqrt(count / (count - 1))
        interval = errors.nmse_db + widening * (interval - errors.nmse_db)
        if not errors.resolved:
            interval[0] = UNRESOLVED_DB
    return [float(end) for end in interval]


def scores_of(test: Errors, every: int = 1) -> dict[str, Any]:
    """The fields of a card that follow from its test errors."""
    return {
        "nmse_db": test.nmse_db,
        "nmse_interval_db": interval_db(test, every),
        "snr_db": list(test.snr_db),
        "nmse_by_snr_db": test.by_snr_db.round(3).tolist(),
        "score_kind": test.score_kind,
        "resolved": test.resolved,
    }


def thinned(errors: Errors, every: int, to_every: int) -> Errors:
    """Errors on every `every`-th trajectory, cut down to every `to_every`-th."""
    return errors.take(slice(None, None, to_every // every))


def paired_difference_db(
    first: Errors, first_every: int, second: Errors, second_every: int
) -> tuple[float, float, float] | None:
    """The first's score minus the second's and its 95% interval, on the trajectories of both.

    None if they have too few in common.
    """
    every = max(first_every, second_every)
    first = thinned(first, first_every, every)
    second = thinned(second, second_every, every)
    if every > 1 and len(first.power) < _FEWEST_TO_COMPARE:
        return None
    return first.nmse_db - second.nmse_db, *first.difference_db(second)


class _Scoring:
    """One model on one split, some trajectories at a time."""

    def __init__(self, model: AnyEstimator, channels: ChannelSet[Any]) -> None:
        self._model = model
        self._channels = channels
        self._positions: list[Index] = []
        self._errors: list[Errors] = []

    def add(self, trajectories: slice) -> None:
        channels = self._channels
        positions = np.arange(len(channels))[trajectories]
        errors = errors_of(self._model, channels.take(positions), channels.scenario.snr_db)
        self._positions.append(positions)
        self._errors.append(errors)

    def errors(self) -> Errors:
        """Of all that were added, in the order of the split."""
        positions = np.concatenate(self._positions)
        joined = join_errors(self._errors, self._channels.take(positions))
        return joined.take(np.argsort(positions))
