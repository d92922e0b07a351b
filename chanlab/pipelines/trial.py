"""What a Ray worker does: fit one model, score it and time it.

It writes to no store, and sends all that it has to say to the driver. It lies outside the `runner`
package so that workers import neither MLflow nor Optuna.
"""

import io
import socket
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import psutil

from chanlab.errors import ChanlabError
from chanlab.estimators.base import Budget, Checkpoint, Family
from chanlab.estimators.space import Value
from chanlab.pipelines.scoring import Scores, score_sample, score_splits
from chanlab.pipelines.timing import Latency, threads, time_in_turns
from chanlab.platform.datasets import Datasets, DatasetVersion
from chanlab.platform.files import Files, pack_estimator, unpack_estimator
from chanlab.platform.workspace import Workspace
from chanlab.radio.channel_set import ChannelSet
from chanlab.radio.measures import Errors
from chanlab.radio.scenario import AnyScenario
from chanlab.simulators import limit_errors

# What scoring may take where no time limit says otherwise.
SCORING_SECONDS = 120.0
_TIMING_SECONDS = 0.05  # a first look; the finalists are timed again, for longer
_SYSTEM_METRICS_EVERY_S = 10.0

Send = Callable[[object], None]
# Changes a split: other pilots, another RB count or SNR, or fewer trajectories.
View = Callable[[ChannelSet[Any]], ChannelSet[Any]]


@dataclass(frozen=True)
class Data:
    """A dataset version as any node of the cluster can find it."""

    version: DatasetVersion
    home: Path | None  # the driver's workspace, or None for each node's own
    remote: str | None

    @classmethod
    def of(cls, workspace: Workspace, version: DatasetVersion) -> "Data":
        """For a version of the driver's workspace."""
        # With a shared catalog every version is on the remote, and nodes need share no disk.
        return cls(version, None if workspace.catalog_url else workspace.home, workspace.dvc_remote)

    @property
    def scenario(self) -> AnyScenario:
        return self.version.scenario

    def split(self, name: str) -> ChannelSet[Any]:
        """The split "train", "validation" or "test", fetched to this node if it is not here."""
        here = Workspace(home=self.home or Workspace().home, dvc_remote=self.remote)
        return Datasets(here).open(self.version).split(self.scenario, name)


@dataclass(frozen=True)
class Job:
    """Fit a model within `budget`, or take the one in `files`; then score it."""

    family: Family
    settings: dict[str, Value]
    budget: Budget
    files: Files | None = None
    on_sample: bool = False  # whether to score it on the validation sample
    scoring_seconds: float | None = SCORING_SECONDS  # for both splits; None leaves them out
    view: View | None = None  # of every split; the model is made for the scenario that it gives


@dataclass(frozen=True)
class State:
    """A message: the training state, from which the fit can continue."""

    content: bytes


@dataclass(frozen=True)
class Printed:
    """A message: text that the family wrote to standard output or standard error."""

    text: str


@dataclass(frozen=True)
class SystemMetrics:
    """A message: what the worker's process uses, by MLflow's names."""

    values: dict[str, float]


@dataclass(frozen=True)
class Outcome:
    """The last message."""

    files: Files
    host: str
    fit_seconds: float | None  # None if the job brought its model
    parameters: int
    front_end: str | None
    latency: Latency
    sample_nmse_db: float | None
    scoring_seconds: float  # about what the whole splits would take, by the sample
    scores: Scores | None
    settings: dict[str, Value] = field(default_factory=dict)  # all of the model's
    total_fit_seconds: float = 0.0  # with those from before the fit was resumed


def run_job(send: Send, data: Data, job: Job, cpus: int) -> Outcome:
    """Sends each `Checkpoint` and `State` of the fit, `Printed` text and `SystemMetrics`."""
    train = data.split("train")
    validation = data.split("validation")
    test = data.split("test")
    if job.view:
        train = job.view(train)
        validation = job.view(validation)
        test = job.view(test)
    with threads(cpus), _output_sent(send), _system_metrics_sent(send):
        files = job.files
        fit_seconds = None
        total_fit_seconds = 0.0
        if files is None:
            started = time.monotonic()
            files, last_checkpoint_s = _fit(send, job, train, validation)
            fit_seconds = time.monotonic() - started
            total_fit_seconds = max(fit_seconds, last_checkpoint_s)

        estimator = unpack_estimator(files)  # scored as it will be served: from its files
        sample_nmse_db = None
        seconds_each = 0.0
        scores = None
        with estimator.on_device(job.budget.device):
            if job.on_sample:
                sample_nmse_db, seconds_each = score_sample(estimator, validation)
            if job.scoring_seconds is not None:
                scores = score_splits(estimator, validation, test, job.scoring_seconds)
        (latency,) = time_in_turns([estimator], train, _TIMING_SECONDS, best_of=2)
    observations = (len(validation) + len(test)) * len(data.scenario.snr_db)
    return Outcome(
        files=files,
        host=socket.gethostname(),
        fit_seconds=fit_seconds,
        parameters=estimator.parameters,
        front_end=estimator.front_end_name,
        latency=latency,
        sample_nmse_db=sample_nmse_db,
        scoring_seconds=seconds_each * observations,
        scores=scores,
        settings=estimator.settings.model_dump(mode="json"),
        total_fit_seconds=total_fit_seconds,
    )


def score_limit(data: Data) -> Errors | None:
    """The limit's errors on the test split, or None if the scenario has no limit."""
    return limit_errors(data.split("test"))


def time_models(data: Data, models: Sequence[Files], seconds: float) -> list[Latency | None]:
    """In turns, for `seconds` each. None for a model whose family is gone or no longer takes it."""
    estimators = {}
    for number, files in enumerate(models):
        with suppress(ChanlabError):
            estimators[number] = unpack_estimator(files)
    timed = time_in_turns(list(estimators.values()), data.split("train"), seconds)
    latencies = dict(zip(estimators, timed, strict=True))
    return [latencies.get(number) for number in range(len(models))]


def _fit(
    send: Send, job: Job, train: ChannelSet[Any], validation: ChannelSet[Any]
) -> tuple[Files, float]:
    """The model, and the seconds at its last checkpoint, which go on from a resumed state's."""
    seconds = 0.0

    def report(point: Checkpoint) -> bool:
        nonlocal seconds
        seconds = point.seconds
        send(point)
        return True

    estimator = job.family(train.scenario, job.settings)
    budget = replace(job.budget, report=report, save=lambda content: send(State(content)))
    estimator.fit(train, validation, budget)
    return pack_estimator(estimator), seconds


class _Forwarder(io.TextIOBase):
    """Sends whole lines."""

    def __init__(self, send: Send) -> None:
        self._send = send
        self._line = ""

    def write(self, text: str) -> int:
        self._line += text
        if "\n" in text:
            self.flush()
        return len(text)

    def flush(self) -> None:
        if self._line:
            self._send(Printed(self._line))
        self._line = ""


@contextmanager
def _output_sent(send: Send) -> Iterator[None]:
    output: Any = _Forwarder(send)
    with redirect_stdout(output), redirect_stderr(output):
        try:
            yield
        finally:
            output.flush()


@contextmanager
def _system_metrics_sent(send: Send) -> Iterator[None]:
    process = psutil.Process()
    process.cpu_percent()  # each call gives the use since the one before
    ended = threading.Event()

    def watch() -> None:
        while not ended.wait(_SYSTEM_METRICS_EVERY_S):
            send(_system_metrics(process))

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        ended.set()
        send(_system_metrics(process))


def _system_metrics(process: psutil.Process) -> SystemMetrics:
    values = {
        "cpu_utilization_percentage": process.cpu_percent(),
        "system_memory_usage_megabytes": process.memory_info().rss / 1e6,
    }
    cuda = getattr(sys.modules.get("torch"), "cuda", None)
    if cuda and cuda.is_initialized():
        values["gpu_0_memory_usage_megabytes"] = cuda.memory_reserved() / 1e6
    return SystemMetrics(values)
