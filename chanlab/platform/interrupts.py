"""Ctrl-C that is never lost, and that can wait for a good moment."""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

_STOPS = (signal.SIGINT, signal.SIGTERM)
_RETRY_SECONDS = 0.02


def interrupt_on_signals() -> None:
    """Make both signals raise KeyboardInterrupt in this program, for good."""
    for stop in _STOPS:  # a shell starts background jobs with SIGINT ignored
        signal.signal(stop, signal.default_int_handler)
    report, main = sys.unraisablehook, threading.get_ident()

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
    in_main = threading.current_thread() is threading.main_thread()
    stops = [s for s in _STOPS if in_main and signal.getsignal(s) is signal.default_int_handler]
    held = False

    def hold(number: int, frame: FrameType | None) -> None:
        nonlocal held
        if held:
            raise KeyboardInterrupt
        held = True

    try:
        for stop in stops:
            signal.signal(stop, hold)
        yield
    finally:
        for stop in stops:
            signal.signal(stop, signal.default_int_handler)
        if held:
            raise KeyboardInterrupt
