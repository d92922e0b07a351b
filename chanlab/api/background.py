"""Work that the server repeats off the request path."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def repeating(
    work: Callable[[], None], seconds: float, name: str, at_the_end: bool = False
) -> Iterator[None]:
    """A thread calls `work` every so many seconds during the block, and once more `at_the_end`."""
    stop = threading.Event()

    def repeat() -> None:
        while not stop.wait(seconds):
            work()
        if at_the_end:
            work()

    thread = threading.Thread(target=repeat, name=name, daemon=True)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join(timeout=5)
