"""Work other than fitting, as a Ray task that reports its progress: judging, links, timing."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

from chanlab.estimators.base import AnyEstimator
from chanlab.pipelines.generate import OnProgress
from chanlab.pipelines.timing import threads
from chanlab.pipelines.trial import Send
from chanlab.platform.cluster import Cluster
from chanlab.platform.files import Files, unpack_estimator

T = TypeVar("T")

_POLL_SECONDS = 0.5


@dataclass(frozen=True)
class Progress:
    """A message: what the task is doing, and the share of it that is done."""

    doing: str
    done: float


@dataclass(frozen=True)
class _Answer:
    """The last message."""

    value: Any


def run_task(
    cluster: Cluster,
    work: Callable[[Send], T],
    cpus: int,
    gpus: float,
    on_progress: OnProgress,
    on_message: Callable[[Any], None] = lambda message: None,
) -> T:
    """What `work` returns on a worker. It is given a function that sends messages back.

    `Progress` goes to `on_progress`, and any other message to `on_message`. Raises TaskError.
    """
    stream = cluster.stream(_answer, work, cpus, cpus=cpus, gpus=gpus)
    try:
        while True:
            cluster.wait([stream], _POLL_SECONDS)
            for message in stream.arrived():
                if isinstance(message, _Answer):
                    value: T = message.value
                    return value
                if isinstance(message, Progress):
                    on_progress(message.doing, message.done)
                else:
                    on_message(message)
    except BaseException:
        stream.cancel()
        raise


@contextmanager
def loaded(files: Mapping[str, Files], device: str) -> Iterator[dict[str, AnyEstimator]]:
    """Models from their files, by label, with the networks on `device` while the block lasts."""
    models = {label: unpack_estimator(own) for label, own in files.items()}
    with ExitStack() as stack:
        for model in models.values():
            stack.enter_context(model.on_device(device))
        yield models


def _answer(send: Send, work: Callable[[Send], object], cpus: int) -> _Answer:
    with threads(cpus):
        return _Answer(work(send))
