"""What a Ray worker does: fit one model, score it and time it. It writes to no store.

It lies outside the `sweep` package so that workers import neither MLflow nor Optuna.
"""

import socket
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from math import prod
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from chanlab.errors import ChanlabError
from chanlab.estimators.base import AnyEstimator, Budget, Checkpoint, Family
from chanlab.estimators.space import Value
from chanlab.platform.datasets import Datasets, DatasetVersion
from chanlab.platform.files import Files, pack_estimator, unpack_estimator
from chanlab.platform.workspace import Workspace
from chanlab.radio.channel_set import ChannelSet
from chanlab.radio.measures import Errors, measure
from chanlab.radio.scenario import AnyScenario
from chanlab.simulators import limit_errors

# The part of its budget in which a trial may be pruned: before it, curves say too little.
_PRUNABLE = (0.2, 0.8)
_PRUNING_MARGIN_DB = 0.1
TIMING_SECONDS = 0.1
_TIMED_TRAJECTORIES = 25


@dataclass(frozen=True)
class Data:
    """A dataset version as any node of the cluster can find it."""

    version: DatasetVersion
    home: Path | None  # the driver's workspace, or None for each node's own
    remote: str | None

    @classmethod
    def of(cls, workspace: Workspace, version: DatasetVersion) -> "Data":
        # With a shared catalog every version is on the remote, and nodes need share no disk.
        return cls(version, None if workspace.catalog_url else workspace.home, workspace.dvc_remote)

    @property
    def scenario(self) -> AnyScenario:
        return self.version.scenario

    def split(self, name: str) -> ChannelSet[Any]:
        here = Workspace(home=self.home or Workspace().home, dvc_remote=self.remote)
        return Datasets(here).open(self.version).split(self.scenario, name)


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
    host: str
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
        scored = None if pruned else score(data, pack_estimator(estimator))
    return Outcome(curve, seconds, socket.gethostname(), scored)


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


def score_limit(data: Data) -> Errors | None:
    return limit_errors(data.split("test"))


def time_alone(data: Data, models: Sequence[Files], seconds: float) -> list[float]:
    return [_latency_ms(data, unpack_estimator(files), seconds) for files in models]


def _latency_ms(data: Data, estimator: AnyEstimator, seconds: float = TIMING_SECONDS) -> float:
    """The median time for one trajectory on the widest training layout, per slot, on one thread."""
    channels = data.split("train")
    widest = [layout for layout in channels.layouts if layout.covers(channels.conditions).any()][-1]
    rng, channels = np.random.default_rng(0), channels.through([widest])
    # Several, since some families work harder on some channels.
    observations = [channels.draw(rng, 1).observation for _ in range(_TIMED_TRAJECTORIES)]
    times: list[float] = []
    with _threads(1):
        estimator.estimate(observations[0])  # fills its caches
        while len(times) < 3 or sum(times) < seconds:
            observation = observations[len(times) % len(observations)]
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
