"""Locks that hold for everyone who shares the stores. A lock ends with the process that has it."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager

from filelock import Timeout
from sqlalchemy import NullPool, create_engine, func, select

from chanlab.errors import ChanlabError
from chanlab.platform.workspace import Workspace


@contextmanager
def shared_lock(workspace: Workspace, name: str, if_busy: str | None = None) -> Iterator[None]:
    """Wait for the lock, or with `if_busy` raise that message at once if someone has it."""
    urls = (workspace.database_url("catalog"), workspace.database_url("optuna"))
    if server := next((url for url in urls if url.startswith("postgresql")), None):
        key = int.from_bytes(hashlib.sha256(f"chanlab {name}".encode()).digest()[:8], signed=True)
        engine = create_engine(server, poolclass=NullPool, isolation_level="AUTOCOMMIT")
        with engine.connect() as connection:
            if if_busy is None:
                connection.execute(select(func.pg_advisory_lock(key)))
            elif not connection.scalar(select(func.pg_try_advisory_lock(key))):
                raise ChanlabError(if_busy)
            yield
        return
    try:
        held = workspace.lock(name).acquire(blocking=if_busy is None)
    except Timeout:
        raise ChanlabError(if_busy) from None
    with held:
        yield
