"""Folders to write a dataset version into. Those of a killed process are deleted by the next."""

import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from chanlab.platform.deletion import Deleter
from chanlab.platform.workspace import Workspace

_AREA = "_staging"  # no dataset's name starts with an underscore


@contextmanager
def staging(workspace: Workspace) -> Iterator[Path]:
    """An empty folder on the workspace's disk, which is deleted when the block ends."""
    with suppress(OSError):  # another user's leftovers must not stop this one's work
        delete_abandoned(workspace, Deleter())
    holder = workspace.folder("datasets", _AREA) / uuid.uuid4().hex
    # A lock ends with its process, which tells an abandoned folder from one that is in use.
    in_use = FileLock(holder / "lock")
    with workspace.lock("staging"):
        (holder / "data").mkdir(parents=True)
        in_use.acquire()
    try:
        yield holder / "data"
    finally:
        with workspace.lock("staging"):
            shutil.rmtree(holder, ignore_errors=True)
            in_use.release()


def delete_abandoned(workspace: Workspace, deleter: Deleter) -> int:
    """Delete the staging folders that no process uses. Returns the bytes freed."""
    freed = 0
    with workspace.lock("staging"):
        for holder in filter(Path.is_dir, workspace.folder("datasets", _AREA).iterdir()):
            with suppress(Timeout), FileLock(holder / "lock", blocking=False):
                freed += deleter.delete(holder)
    return freed
