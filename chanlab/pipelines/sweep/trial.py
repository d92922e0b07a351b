"""What a Ray worker does: fit one model, score it and time it. It writes to no store."""

import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from math import prod
from statistics import median
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from chanlab.errors import ChanlabError
from chanlab.estimators.base import AnyEstimator, Budget, Checkpoint, Family
from chanlab.estimators.space import Value
from chanlab.platform.files import Files, pack_estimator, unpack_estimator
from chanlab.platform.shards import Shards
from chanlab.radio.channel_set import ChannelSet
from chanlab.radio.measures import Errors, measure
from chanlab.radio.scenario import AnyScenario

# The part of its budget in which a trial may be pruned: before it, curves say too little.
_PRUNABLE = (0.2, 0.8)
_PRUNING_MARGIN_DB = 0.1
_TIMING_SECONDS = 0.1


@dataclass(frozen=True)
class Data:
    scenario: AnyScenario
    shards: Shards

    def split(self, name: str) -> ChannelSet[Any]:
        return self.shards.split(self.scenario, name)


@dataclass(frozen=True)
class Scored:
    files: Files
    validation: Errors
    test: Errors
    latency_ms: float
    parameters: int


@dataclass(frozen=True)
class Outcome:
    curve: list[Checkpoint]
    fit_seconds: float
    scored: Scored | None  # None if the trial was pruned


def run_trial(
    data: Data,
    family: Family,
    settings: dict[str, Value],
    budget: Budget,
    median_curve: Sequence[float],
    threads: int,
) -> Outcome:
    """Fit and score. Stops early if the learning curve is worse than `median_curve`."""
    curve: list[Checkpoint] = []
    pruned = False

    def report(point: Checkpoint) -> bool:
        nonlocal pruned
        curve.append(point)
        pruned = pruned or is_behind(curve, median_curve)
        return not pruned

    train, validation = data.split("train"), data.split("validation")
    scored_afterwards = len(validation) + len(data.split("test"))
    with _threads(threads):
        started = time.monotonic()
        estimator = family(data.scenario, settings)
        budget = replace(budget, report=report, scored_afterwards=scored_afterwards)
        estimator.fit(train, validation, budget)
        seconds = time.monotonic() - started
        # Scored as it will be served: from its files.
        return Outcome(curve, seconds, None if pruned else score(data, pack_estimator(estimator)))


def is_behind(curve: Sequence[Checkpoint], median_curve: Sequence[float]) -> bool:
    if len(curve) > len(median_curve) or not _PRUNABLE[0] <= curve[-1].progress <= _PRUNABLE[1]:
        return False
    best = min(point.validation_nmse_db for point in curve)
    return best > median_curve[len(curve) - 1] + _PRUNING_MARGIN_DB


def score(data: Data, files: Files) -> Scored:
    estimator = unpack_estimator(files)
    validation = measure(estimator.estimate, data.split("validation"))
    test = measure(estimator.estimate, data.split("test"))
    if not np.isfinite([validation.nmse_db, test.nmse_db]).all():
        raise ChanlabError(f"{estimator.name} gave estimates that are not finite")
    return Scored(files, validation, test, _latency_ms(data, estimator), estimator.parameters)


def rescore(data: Data, files: Files) -> Scored | None:
    """Score a model of an earlier dataset version; None if the grid or pilots have changed."""
    old, new = unpack_estimator(files).scenario, data.scenario
    return score(data, files) if old.training_layouts == new.training_layouts else None


def time_alone(data: Data, models: Sequence[Files]) -> list[float]:
    return [_latency_ms(data, unpack_estimator(files)) for files in models]


def _latency_ms(data: Data, estimator: AnyEstimator) -> float:
    """The median time for one trajectory on the widest training layout, per slot, on one thread."""
    channels = data.split("train")
    widest = [layout for layout in channels.layouts if layout.covers(channels.conditions).any()][-1]
    observation = channels.through([widest]).draw(np.random.default_rng(0), 1).observation
    times: list[float] = []
    with _threads(1):
        estimator.estimate(observation)  # fills its caches
        while len(times) < 3 or sum(times) < _TIMING_SECONDS:
            started = time.perf_counter()
            estimator.estimate(observation)
            times.append(time.perf_counter() - started)
    return 1e3 * median(times) / prod(observation.values.shape[: widest.leading_axes])


@contextmanager
def _threads(count: int) -> Iterator[None]:
    torch = sys.modules.get("torch")  # linear families never import it
    before = torch.get_num_threads() if torch else count
    with threadpool_limits(count):
        if torch:
            torch.set_num_threads(count)
        try:
            yield
        finally:
            if torch:
                torch.set_num_threads(before)
