"""Locks that hold for everyone who shares the stores. A lock ends with the process that has it.

They are files in the workspace, or PostgreSQL's advisory locks where that holds a store. Those end
with their connection too, so after a restart of the server each is taken again.
"""

import hashlib
import threading
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import TypeVar

import sqlalchemy as sa
from filelock import Timeout

from chanlab.errors import ChanlabError
from chanlab.platform.postgres import connect_arguments, is_postgres, wait_for_postgres
from chanlab.platform.workspace import Workspace

T = TypeVar("T")

_WATCH_SECONDS = 0.5  # about how long a lock stays free after the server is back
_END_OLD_SESSIONS = sa.text(
    "SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity "
    "WHERE application_name = :session AND pid <> pg_backend_pid()"
)


class LockLostError(ChanlabError):
    """Another command took a lock while PostgreSQL was away. The loser must write no more."""


_held: ContextVar[tuple["_AdvisoryLock", ...]] = ContextVar("held_locks", default=())


@contextmanager
def shared_lock(workspace: Workspace, name: str, if_busy: str | None = None) -> Iterator[None]:
    """Wait for the lock, or with `if_busy` raise that message at once if someone has it."""
    urls = (workspace.database_url("catalog"), workspace.database_url("optuna"))
    server = next(filter(is_postgres, urls), None)
    if server:
        with _AdvisoryLock(server, name).held(if_busy):
            yield
        return
    try:
        file_lock = workspace.lock(name).acquire(blocking=if_busy is None)
    except Timeout:
        raise ChanlabError(if_busy) from None
    with file_lock:
        yield


def confirm_locks() -> None:
    """Return once this thread is sure to hold its locks. Raises LockLostError if one is gone."""
    with_database(lambda: None)


def with_database(call: Callable[[], T]) -> T:
    """Make a database call with this thread's locks confirmed, and wait out an outage.

    The call must be safe to repeat, since the answer to a commit can be lost.
    """

    def attempt() -> T:
        for lock in _held.get():
            lock.confirm()
        return call()

    return wait_for_postgres(attempt)


class _AdvisoryLock:
    """A lock in PostgreSQL, on a connection of its own that a thread keeps open."""

    def __init__(self, url: str, name: str) -> None:
        self._name = name
        digest = hashlib.sha256(f"chanlab {name}".encode()).digest()
        self._key = int.from_bytes(digest[:8], signed=True)
        self._session = f"chanlab lock {uuid.uuid4().hex}"
        self._engine = sa.create_engine(
            url,
            poolclass=sa.NullPool,
            isolation_level="AUTOCOMMIT",
            connect_args={**connect_arguments(url), "application_name": self._session},
        )
        self._connection: sa.Connection | None = None  # that has the lock
        self._lost = False
        self._confirming = threading.Lock()
        self._released = threading.Event()

    @contextmanager
    def held(self, if_busy: str | None) -> Iterator[None]:
        if not wait_for_postgres(lambda: self._acquire(wait=if_busy is None)):
            raise ChanlabError(if_busy)
        token = _held.set((*_held.get(), self))
        threading.Thread(target=self._watch, daemon=True).start()
        try:
            yield
        finally:
            _held.reset(token)
            self._release()

    def confirm(self) -> None:
        """Take the lock again if its connection has ended. Raises if that cannot be done."""
        with self._confirming:
            if self._released.is_set():
                return
            if not self._lost and not self._is_connected():
                self._lost = not self._acquire(wait=False)
        if self._lost:
            raise LockLostError(
                f"another command took the lock {self._name} while PostgreSQL was away, so this "
                "one stops: finished work is kept, and you can run it again after the other"
            )

    def _acquire(self, wait: bool) -> bool:
        connection = self._engine.connect()
        try:
            # After a broken link the server may not yet know that our last connection has ended.
            connection.execute(_END_OLD_SESSIONS, {"session": self._session})
            if wait:
                connection.execute(sa.select(sa.func.pg_advisory_lock(self._key)))
                self._connection = connection
            elif connection.scalar(sa.select(sa.func.pg_try_advisory_lock(self._key))):
                self._connection = connection
        finally:
            if self._connection is not connection:
                connection.invalidate()
        return self._connection is connection

    def _is_connected(self) -> bool:
        if self._connection is None:
            return False
        try:
            self._connection.execute(sa.select(1))
        except sa.exc.DBAPIError:
            self._disconnect()
            return False
        return True

    def _watch(self) -> None:
        """Errors are left to the lock's owner, who meets them in its next `confirm`."""
        while not self._released.wait(_WATCH_SECONDS):
            with suppress(sa.exc.DBAPIError, LockLostError):
                self.confirm()

    def _release(self) -> None:
        self._released.set()
        with self._confirming:
            if self._connection is not None:
                # Closing alone would free the lock a moment after this call has returned.
                with suppress(sa.exc.DBAPIError):
                    self._connection.execute(sa.select(sa.func.pg_advisory_unlock(self._key)))
            self._disconnect()

    def _disconnect(self) -> None:
        if self._connection is not None:
            self._connection.invalidate()  # `close` would roll back, and fail on a dead connection
        self._connection = None
