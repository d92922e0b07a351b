"""Functions that run as Ray tasks, on a cluster whose nodes may come and go.

Ray's own retries are off, since it repeats a task that ran out of memory without end.
"""

import logging
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, partial
from math import inf
from queue import SimpleQueue
from typing import TYPE_CHECKING, Any, Generic, TypeVar, cast

from chanlab.errors import InputError
from chanlab.platform.cluster.failures import (
    LOST_WORKERS_PER_TASK,
    NoWorkersError,
    WorkerLostError,
    translated,
)

if TYPE_CHECKING:
    from ray import ObjectRefGenerator

T = TypeVar("T")

_POLL_SECONDS = 0.5
_NODES_VALID_SECONDS = 1.0  # the list of nodes is asked for at most this often
# The user hears of a pending task after so long: soon if the cluster is too small for it, and
# otherwise only when a worker's slow start no longer explains it.
_TOO_SMALL_NOTICE_SECONDS = 2.0
_BUSY_NOTICE_SECONDS = 120.0

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Started:
    """A task's first message."""


@dataclass(frozen=True)
class _Returned:
    """A task's last message."""

    value: object
    seconds: float  # by the worker's clock


class Stream:
    """A task that sends messages while it runs. Its last message is what it returns."""

    def __init__(self, generator: "ObjectRefGenerator", cpus: int, gpus: float) -> None:
        self.generator = generator
        self.cpus = cpus
        self.gpus = gpus
        self.submitted_at = time.monotonic()
        self._started_at: float | None = None
        self._total_seconds: float | None = None

    @property
    def pending(self) -> bool:
        """Whether it still waits for a worker, as of the last call of `arrived`."""
        return self._started_at is None

    @property
    def seconds(self) -> float:
        """How long it has run. The wait for a worker does not count."""
        if self._total_seconds is not None:
            return self._total_seconds
        return 0.0 if self._started_at is None else time.monotonic() - self._started_at

    def arrived(self) -> Iterator[object]:
        """The messages that have come since the last call.

        Raises:
            TaskError: the function raised, or (WorkerLostError) its worker was lost.
            DiskFullError: the worker's disk is full.
        """
        import ray

        while ray.wait([self.generator], timeout=0)[0]:
            reference = next(self.generator, None)
            if reference is None:
                return
            try:
                message = ray.get(reference)
            except ray.exceptions.RayError as error:
                raise translated(error) from None
            if isinstance(message, _Started):
                self._started_at = time.monotonic()
            elif isinstance(message, _Returned):
                self._total_seconds = message.seconds
                yield message.value
            else:
                yield message

    def cancel(self) -> None:
        import ray

        ray.cancel(self.generator, force=True)


class Task(Generic[T]):
    """A task that only returns a value. If its worker is lost, it starts again."""

    def __init__(self, cluster: "Cluster", start: Callable[[], Stream]) -> None:
        self._cluster = cluster
        self._start = start
        self._stream = start()

    def result(self) -> T:
        """Wait for the value; call this once. Raises as `Stream.arrived` and `Cluster.wait`."""
        lost_workers = 0
        while True:
            try:
                self._cluster.wait([self._stream], _POLL_SECONDS)
                for value in self._stream.arrived():
                    return cast(T, value)
            except WorkerLostError as error:
                lost_workers += 1
                if lost_workers == LOST_WORKERS_PER_TASK:
                    raise error.given_up() from None
                self._stream = self._start()
            except NoWorkersError:
                self.cancel()
                raise

    def cancel(self) -> None:
        self._stream.cancel()


class Cluster:
    """Runs functions as Ray tasks.

    Args:
        can_grow: whether nodes may join. A private cluster has this machine alone.
    """

    def __init__(self, can_grow: bool = True) -> None:
        self._can_grow = can_grow
        self._deadline = inf
        self._nodes: list[dict[str, float]] = []  # the resources of each
        self._nodes_read_at = -inf
        self._last_notice: str | None = None

    def capacity(self, cpus: int = 1, gpus: float = 0) -> int:
        """How many tasks of this size to have in flight now.

        That is at least one, since an autoscaler adds a node only for a task that waits.

        Raises:
            InputError: no such task fits, and no node can join.
        """
        room = self._room(cpus, gpus)
        if room == 0 and not self._can_grow:
            raise InputError(f"no node of the Ray cluster has {_size(cpus, gpus)}")
        return max(room, 1)

    def submit(
        self, function: Callable[..., T], *arguments: object, cpus: int = 1, gpus: float = 0
    ) -> Task[T]:
        """Run `function(*arguments)`."""
        start = partial(self.stream, _silent, function, *arguments, cpus=cpus, gpus=gpus)
        return Task(self, start)

    def stream(
        self, function: Callable[..., object], *arguments: object, cpus: int = 1, gpus: float = 0
    ) -> Stream:
        """Run `function(send, *arguments)`. It does not run again if its worker is lost."""
        remote = _remote_relay().options(num_cpus=cpus, num_gpus=gpus)
        return Stream(remote.remote(function, *arguments), cpus, gpus)

    def wait(self, streams: Sequence[Stream], seconds: float) -> None:
        """Wait until a stream has a message, or for so long. Tells the user of pending tasks.

        Raises:
            NoWorkersError: the deadline has passed, and no node can run any of the streams.
        """
        import ray

        has_message, _ = ray.wait([stream.generator for stream in streams], timeout=seconds)
        if streams and not has_message:
            self._give_up_if_stranded(streams)
            self._tell_of_pending(streams)

    @contextmanager
    def deadline(self, at: float | None) -> Iterator[None]:
        """In this block, nodes are waited for only until `at` (`time.monotonic`), if given."""
        before = self._deadline
        self._deadline = before if at is None else at
        try:
            yield
        finally:
            self._deadline = before

    def _room(self, cpus: int, gpus: float) -> int:
        """How many tasks of this size the present nodes can run at once."""
        import ray

        if time.monotonic() > self._nodes_read_at + _NODES_VALID_SECONDS:
            self._nodes = [node["Resources"] for node in ray.nodes() if node["Alive"]]
            self._nodes_read_at = time.monotonic()
        room = 0
        for node in self._nodes:
            by_cpus = node.get("CPU", 0) / cpus
            by_gpus = node.get("GPU", 0) / gpus if gpus else inf
            room += int(min(by_cpus, by_gpus))
        return room

    def _give_up_if_stranded(self, streams: Sequence[Stream]) -> None:
        if time.monotonic() < self._deadline:
            return
        if all(stream.pending and self._room(stream.cpus, stream.gpus) == 0 for stream in streams):
            size = _size(streams[0].cpus, streams[0].gpus)
            raise NoWorkersError(
                f"the time is up and no node of the Ray cluster has {size}: finished work is "
                "kept, so add a node and run the same command again"
            )

    def _tell_of_pending(self, streams: Sequence[Stream]) -> None:
        """Each reason is given once, until no task is pending or the reason changes."""
        pending = [stream for stream in streams if stream.pending]
        if not pending:
            self._last_notice = None
            return
        oldest = min(pending, key=lambda stream: stream.submitted_at)
        waited = time.monotonic() - oldest.submitted_at
        if waited < _TOO_SMALL_NOTICE_SECONDS:
            return
        room = self._room(oldest.cpus, oldest.gpus)
        alike = sum((stream.cpus, stream.gpus) == (oldest.cpus, oldest.gpus) for stream in streams)
        if room == 0:
            notice = f"no node of the Ray cluster has {_size(oldest.cpus, oldest.gpus)}"
        elif room < alike:
            notice = f"the Ray cluster has room for only {room} at once"
        elif waited > _BUSY_NOTICE_SECONDS:
            notice = "other work occupies the Ray cluster"
        else:
            return
        if notice != self._last_notice:
            _log.warning("Tasks are pending, waiting for a worker: %s.", notice)
        self._last_notice = notice


def _size(cpus: int, gpus: float) -> str:
    size = "1 CPU" if cpus == 1 else f"{cpus} CPUs"
    return f"{size} and {gpus:g} GPU" if gpus else size


@cache
def _remote_relay() -> Any:  # Ray's annotations do not cover generators
    import ray

    # Without SPREAD, Ray keeps short tasks on the driver's node, however idle the others are.
    return ray.remote(max_retries=0, scheduling_strategy="SPREAD")(_relay)


def _relay(function: Callable[..., object], *arguments: object) -> Iterator[object]:
    """Runs on the worker. Ray streams what a generator yields, so the function gets a thread."""
    yield _Started()
    started = time.monotonic()
    messages: SimpleQueue[object] = SimpleQueue()
    with ThreadPoolExecutor(1) as thread:
        call = thread.submit(function, messages.put, *arguments)
        call.add_done_callback(messages.put)
        while (message := messages.get()) is not call:
            yield message
    yield _Returned(call.result(), time.monotonic() - started)


def _silent(send: object, function: Callable[..., T], *arguments: object) -> T:
    """A function that sends no messages, in the form that `Cluster.stream` takes."""
    return function(*arguments)
