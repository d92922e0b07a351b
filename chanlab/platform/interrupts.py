"""Ctrl-C that is never lost, and that can wait for a good moment."""

import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

_STOPS = (signal.SIGINT, signal.SIGTERM)
_RETRY_SECONDS = 0.02
_POLL_SECONDS = 0.05

_held_back = False  # whether a KeyboardInterrupt waits for the end of an `uninterrupted` block


def interrupt_on_signals() -> None:
    """Make both signals raise KeyboardInterrupt in this program, for good."""
    for stop in _STOPS:  # a shell starts background jobs with SIGINT ignored
        signal.signal(stop, signal.default_int_handler)
    report = sys.unraisablehook
    main = threading.get_ident()

    def send_again(lost: "sys.UnraisableHookArgs") -> None:
        # Python drops an exception that is raised while it runs a finaliser.
        if lost.exc_type is KeyboardInterrupt:
            threading.Timer(_RETRY_SECONDS, signal.pthread_kill, (main, signal.SIGINT)).start()
        else:
            report(lost)

    sys.unraisablehook = send_again


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold KeyboardInterrupt back until the block ends. A second one is raised at once."""
    global _held_back
    stops = []
    if _in_main_thread():
        stops = [stop for stop in _STOPS if signal.getsignal(stop) is signal.default_int_handler]
    try:
        for stop in stops:
            signal.signal(stop, _hold_back)
        yield
    finally:
        for stop in stops:
            signal.signal(stop, signal.default_int_handler)
        if stops and _held_back:
            _held_back = False
            raise KeyboardInterrupt


def sleep(seconds: float) -> None:
    """Like `time.sleep`, but the first Ctrl-C ends it even in an `uninterrupted` block."""
    end = time.monotonic() + seconds
    while time.monotonic() < end:
        if _held_back and _in_main_thread():
            raise KeyboardInterrupt
        time.sleep(_POLL_SECONDS)


def _hold_back(number: int, frame: FrameType | None) -> None:
    global _held_back
    if _held_back:
        raise KeyboardInterrupt
    _held_back = True


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()
