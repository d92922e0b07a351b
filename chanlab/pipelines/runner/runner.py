"""Runs jobs on the cluster, logs them while they run, and continues them from checkpoints."""

import time
from dataclasses import dataclass, replace
from types import TracebackType
from typing import Self

from chanlab.estimators.base import Checkpoint, Family
from chanlab.pipelines.runner.checkpoints import Saved
from chanlab.pipelines.runner.journal import Journal
from chanlab.pipelines.runner.records import Records
from chanlab.pipelines.trial import Data, Job, Outcome, Printed, State, run_job
from chanlab.platform.cards import Card
from chanlab.platform.cluster import Cluster, Stream, TaskError, WorkerLostError
from chanlab.platform.interrupts import uninterrupted

_RETRIES = 2  # after lost workers, with no new checkpoint in between


@dataclass(frozen=True)
class Resources:
    """What one job holds. It gets as many threads as CPUs."""

    cpus: int = 1
    gpus: float = 0

    def of(self, family: Family) -> "Resources":
        """Only networks hold a GPU."""
        return self if family.iterative else Resources(self.cpus)

    @property
    def device(self) -> str:
        return "cuda" if self.gpus else "cpu"


@dataclass(frozen=True)
class Result:
    """A job that has ended, with an outcome or with an error."""

    run_id: str
    seconds: float  # from its start to its end
    outcome: Outcome | None = None
    card: Card | None = None  # if it was scored on both splits
    error: str | None = None
    steps: int | None = None  # at the last point of its curve


@dataclass
class _Running:
    job: Job
    journal: Journal
    stream: Stream
    started: float
    retries: int = 0


class Runner:
    """The caller starts and ends each job's MLflow run, and the runner fills it.

    Leaving the `with` block stops the jobs that still run, and stores their checkpoints.
    """

    def __init__(
        self, cluster: Cluster, data: Data, records: Records, resources: Resources
    ) -> None:
        self.cluster = cluster
        self.data = data
        self.records = records
        self._resources = resources
        self._running: dict[str, _Running] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        with uninterrupted():
            for run_id in list(self._running):
                self.cancel(run_id)

    def start(self, run_id: str, job: Job, saved: Saved | None = None) -> None:
        """With `saved` the fit continues, and its budget includes what that state has spent."""
        journal = Journal(self.records.tracker, run_id, saved)
        self._running[run_id] = _Running(job, journal, self._submit(job, saved), time.monotonic())

    def wait(self, seconds: float = 0.5) -> Result | None:
        """Log what has arrived, waiting up to so long for it. Returns a job that has ended."""
        self.cluster.wait([running.stream for running in self._running.values()], seconds)
        for run_id, running in self._running.items():
            try:
                if outcome := self._receive(running):
                    return self._succeed(run_id, outcome)
            except TaskError as error:
                if not isinstance(error, WorkerLostError) or running.retries == _RETRIES:
                    return self._fail(run_id, error)
                running.retries += 1
                running.journal.add(Printed(f"The worker was lost, and another goes on: {error}\n"))
                running.stream = self._submit(running.job, running.journal.saved)
            running.journal.write_if_due()
        return None

    def latest(self, run_id: str) -> Checkpoint | None:
        """The last point of a running job's curve."""
        return self._running[run_id].journal.latest

    def cancel(self, run_id: str) -> None:
        running = self._running.pop(run_id)
        try:
            running.stream.cancel()
        finally:
            running.journal.write()

    def _submit(self, job: Job, saved: Saved | None) -> Stream:
        held = self._resources.of(job.family)
        budget = replace(job.budget, device=held.device, resume=saved.content if saved else None)
        job = replace(job, budget=budget)
        return self.cluster.stream(
            run_job, self.data, job, held.cpus, cpus=held.cpus, gpus=held.gpus
        )

    def _receive(self, running: _Running) -> Outcome | None:
        for message in running.stream.arrived():
            if isinstance(message, Outcome):
                return message
            if isinstance(message, State):
                running.retries = 0
            running.journal.add(message)
        return None

    def _succeed(self, run_id: str, outcome: Outcome) -> Result:
        running = self._running.pop(run_id)
        seconds = time.monotonic() - running.started
        running.journal.write()
        card = self.records.log_outcome(run_id, running.job, outcome)
        last = running.journal.latest
        return Result(run_id, seconds, outcome, card, steps=last.step if last else None)

    def _fail(self, run_id: str, error: TaskError) -> Result:
        running = self._running.pop(run_id)
        running.journal.write()
        self.records.tracker.log_files(run_id, {"error.txt": error.details.encode()})
        return Result(run_id, time.monotonic() - running.started, error=str(error))
