"""Runs jobs on the cluster, logs them while they run, and continues them from checkpoints."""

from dataclasses import dataclass, replace
from types import TracebackType
from typing import Self

from chanlab.estimators.base import Checkpoint, Family
from chanlab.pipelines.runner.checkpoints import Saved
from chanlab.pipelines.runner.journal import Journal
from chanlab.pipelines.runner.records import Records
from chanlab.pipelines.trial import Data, Job, Outcome, Printed, run_job
from chanlab.platform.cards import Card
from chanlab.platform.cluster import (
    LOST_WORKERS_PER_TASK,
    Cluster,
    Stream,
    TaskError,
    WorkerLostError,
)
from chanlab.platform.faults import as_far_as_possible
from chanlab.platform.interrupts import uninterrupted
from chanlab.platform.locks import LockLostError, confirm_locks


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
    seconds: float  # on its workers, without the wait for them
    outcome: Outcome | None = None
    card: Card | None = None  # if it was scored on both splits
    error: str | None = None
    steps: int | None = None  # at the last point of its curve


@dataclass
class _Running:
    job: Job
    journal: Journal
    stream: Stream
    earlier_seconds: float = 0.0  # on workers that were lost
    lost_workers: int = 0  # since its checkpoint last got further
    progress_at_loss: float = 0.0  # of its checkpoint, when it last got further

    @property
    def seconds(self) -> float:
        return self.earlier_seconds + self.stream.seconds


class Runner:
    """The caller starts and ends each job's MLflow run, and the runner fills it.

    A job whose worker is lost goes on from its checkpoint on another. It fails when it has lost
    three workers without getting further, as one does that needs more memory than there is.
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
        stopped = list(self._running.values())
        self._running.clear()
        with uninterrupted():
            for running in stopped:
                running.stream.cancel()
            if isinstance(error, LockLostError):
                return  # the runs are now another command's
            for running in stopped:
                with as_far_as_possible():
                    running.journal.write()

    def start(self, run_id: str, job: Job, saved: Saved | None = None) -> None:
        """With `saved` the fit continues, and its budget includes what that state has spent."""
        journal = Journal(self.records.tracker, run_id, saved)
        self._running[run_id] = _Running(job, journal, self._submit(job, saved))

    def wait(self, seconds: float = 0.5) -> Result | None:
        """Log what has arrived, waiting up to so long for it. Returns a job that has ended.

        Raises:
            TemporaryError: a store stayed away, a disk is full, or no node came in time.
            LockLostError: another command has taken over.
        """
        self.cluster.wait([running.stream for running in self._running.values()], seconds)
        confirm_locks()
        for run_id, running in self._running.items():
            try:
                if outcome := self._receive(running):
                    return self._succeed(run_id, outcome)
            except WorkerLostError as error:
                if not self._try_another_worker(running, error):
                    return self._fail(run_id, error.given_up())
            except TaskError as error:
                return self._fail(run_id, error)
            running.journal.write_if_due()
        return None

    def latest(self, run_id: str) -> Checkpoint | None:
        """The last point of a running job's curve."""
        return self._running[run_id].journal.latest

    def is_pending(self, run_id: str) -> bool:
        """Whether a job is waiting for a worker."""
        return self._running[run_id].stream.pending

    def cancel(self, run_id: str) -> None:
        """Stop a job, and store its latest checkpoint."""
        running = self._running.pop(run_id)
        running.stream.cancel()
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
            running.journal.add(message)
        return None

    def _try_another_worker(self, running: _Running, error: WorkerLostError) -> bool:
        """Returns False if the job has had its attempts."""
        if running.journal.saved_progress > running.progress_at_loss:
            running.progress_at_loss = running.journal.saved_progress
            running.lost_workers = 0
        running.lost_workers += 1
        if running.lost_workers == LOST_WORKERS_PER_TASK:
            return False
        running.journal.add(Printed(f"The worker was lost, and another goes on: {error}\n"))
        running.earlier_seconds = running.seconds
        running.stream = self._submit(running.job, running.journal.saved)
        return True

    def _succeed(self, run_id: str, outcome: Outcome) -> Result:
        running = self._running.pop(run_id)
        running.journal.write()
        card = self.records.log_outcome(run_id, running.job, outcome)
        last = running.journal.latest
        return Result(run_id, running.seconds, outcome, card, steps=last.step if last else None)

    def _fail(self, run_id: str, error: TaskError) -> Result:
        running = self._running.pop(run_id)
        running.journal.write()
        self.records.tracker.log_files(run_id, {"error.txt": error.details.encode()})
        return Result(run_id, running.seconds, error=str(error))
