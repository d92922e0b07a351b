"""Waiting for a service that has stopped answering, so that its restart costs no work.

Long work runs in a `patience()` block, and each call to a service goes through `wait_out`.
Outside such a block nothing waits: a quick command, or a wrong address, fails at once.
"""

import logging
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from math import nan
from typing import TypeVar

from chanlab.errors import InputError
from chanlab.platform import interrupts
from chanlab.platform.faults import TemporaryError, first_line

T = TypeVar("T")

LIMIT_VARIABLE = "CHANLAB_OUTAGE_SECONDS"
DEFAULT_LIMIT_SECONDS = 600.0  # enough for a server's reboot
_FIRST_PAUSE_SECONDS = 0.25
_LONGEST_PAUSE_SECONDS = 4.0  # so that work goes on soon after the service is back

_log = logging.getLogger(__name__)


class OutageError(TemporaryError):
    """A service did not come back within the limit."""


@dataclass
class _Patience:
    limit_seconds: float
    down_since: dict[str, float] = field(default_factory=dict)  # by service, `time.monotonic`


_patience: ContextVar[_Patience | None] = ContextVar("patience", default=None)


@contextmanager
def patience(seconds: float | None = None) -> Iterator[None]:
    """In this block and thread, wait up to `seconds` for each outage to end.

    The default is CHANLAB_OUTAGE_SECONDS, or else ten minutes.
    """
    token = _patience.set(_Patience(_configured_limit() if seconds is None else seconds))
    try:
        yield
    finally:
        _patience.reset(token)


def wait_out(service: str, call: Callable[[], T], is_outage: Callable[[Exception], bool]) -> T:
    """Return `call()`, trying again after ever longer pauses while the service is down.

    The user is told once for each outage. After the limit or Ctrl-C, calls that clean up get one
    try each and do not wait again.

    Args:
        service: its name in messages, such as "MLflow".
        call: must be safe to repeat, since a reply can be lost after the work was done.
        is_outage: whether an exception means that the service is down. Others are raised.

    Raises:
        OutageError: the service was still down at the limit.
    """
    waiting = _patience.get()
    if waiting is None:
        return call()
    pause = _FIRST_PAUSE_SECONDS
    while True:
        try:
            result = call()
        except Exception as error:
            if not is_outage(error):
                raise
            _pause_or_give_up(waiting, service, error, pause)
            pause = min(2 * pause, _LONGEST_PAUSE_SECONDS)
        else:
            waiting.down_since.pop(service, None)
            return result


def _pause_or_give_up(waiting: _Patience, service: str, error: Exception, pause: float) -> None:
    limit = waiting.limit_seconds
    if service not in waiting.down_since:
        waiting.down_since[service] = time.monotonic()
        if limit > 0:
            _log.warning("%s does not answer. Waiting up to %g s for it.", service, limit)
    remaining = waiting.down_since[service] + limit - time.monotonic()
    if remaining <= 0:
        raise OutageError(
            f"{service} does not answer ({first_line(error)}): run the command again when it is "
            f"back, or set {LIMIT_VARIABLE} to wait longer than {limit:g} s"
        ) from None
    try:
        interrupts.sleep(min(pause, remaining))
    except KeyboardInterrupt:
        waiting.limit_seconds = 0
        raise


def _configured_limit() -> float:
    text = os.environ.get(LIMIT_VARIABLE, "").strip()
    if not text:
        return DEFAULT_LIMIT_SECONDS
    try:
        seconds = float(text)
    except ValueError:
        seconds = nan
    if not seconds >= 0:
        raise InputError(f"{LIMIT_VARIABLE} must be a number of seconds, not {text!r}")
    return seconds
