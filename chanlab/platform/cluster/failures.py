"""The ways in which a Ray task fails, each with a message that says what to do."""

from chanlab.errors import ChanlabError
from chanlab.platform.faults import (
    DiskFullError,
    TemporaryError,
    first_line,
    is_disk_full,
    is_out_of_memory,
)

# A task fails when it has lost so many workers without getting any further.
LOST_WORKERS_PER_TASK = 3

_MEMORY_ADVICE = (
    "choose smaller settings with --set, run fewer trials at once with --parallel or "
    "--cpus-per-trial, or use a machine with more memory"
)


class TaskError(ChanlabError):
    """A task failed. `details` has Ray's whole account, with the traceback."""

    def __init__(self, message: str, details: str) -> None:
        super().__init__(message)
        self.details = details


class WorkerLostError(TaskError):
    """A task's process or node ended under it. Another worker may well succeed."""

    def __init__(self, message: str, details: str, advice: str) -> None:
        super().__init__(message, details)
        self.advice = advice

    def given_up(self) -> TaskError:
        """The error to report when there will be no further attempt."""
        message = f"{self} ({LOST_WORKERS_PER_TASK} attempts): {self.advice}"
        return TaskError(message, self.details)


class NoWorkersError(TemporaryError):
    """The time is up, and the cluster has no node for the tasks that wait."""


def translated(error: Exception) -> ChanlabError:
    """What an error that Ray reports of a task means for the user."""
    from ray import exceptions

    details = str(error)
    if isinstance(error, exceptions.RayTaskError):
        return _raised_by_task(error.cause, details)
    if isinstance(error, exceptions.OutOfDiskError):
        return DiskFullError("Ray's folder on a worker")
    if isinstance(error, exceptions.OutOfMemoryError):
        return WorkerLostError("it ran out of memory, and Ray stopped it", details, _MEMORY_ADVICE)
    if isinstance(error, exceptions.WorkerCrashedError):
        # The kernel's kill leaves no trace that tells it from any other.
        message = "its process was killed or crashed, most likely for lack of memory"
        return WorkerLostError(message, details, _MEMORY_ADVICE)
    message = f"its worker was lost with {type(error).__name__}"
    return WorkerLostError(message, details, "check the cluster's nodes with `ray status`")


def _raised_by_task(cause: BaseException, details: str) -> ChanlabError:
    summary = first_line(cause)
    if not isinstance(cause, ChanlabError):
        summary = f"{type(cause).__name__}: {summary}"
    if is_disk_full(cause):  # which says nothing of the task, so it is no TaskError
        return DiskFullError(f"on a worker, {first_line(cause)}")
    if is_out_of_memory(cause):
        return TaskError(f"it ran out of memory ({summary}): {_MEMORY_ADVICE}", details)
    return TaskError(summary, details)
