"""Folders to write into, which nothing outlives: not an error, and not a kill."""

import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from chanlab.platform.workspace import Workspace


@contextmanager
def staging(workspace: Workspace) -> Iterator[Path]:
    area = workspace.folder("datasets", "_staging")  # no dataset's name starts with an underscore
    holder = area / uuid.uuid4().hex
    # A holder's lock ends with its process, which tells the abandoned from the busy.
    in_use = FileLock(holder / "lock")
    with workspace.lock("staging"):
        for other in filter(Path.is_dir, area.iterdir()):
            with suppress(Timeout), FileLock(other / "lock", blocking=False):
                shutil.rmtree(other, ignore_errors=True)
        (holder / "data").mkdir(parents=True)
        in_use.acquire()
    try:
        yield holder / "data"
    finally:
        with workspace.lock("staging"):
            shutil.rmtree(holder, ignore_errors=True)
            in_use.release()
