"""Which exceptions are the surroundings' fault and get one sentence, and which are bugs."""

import errno
import re
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from chanlab.errors import ChanlabError

# By name, since importing the libraries would slow every command's start.
_STORES = {
    "MlflowException": "MLflow failed",
    "OperationalError": "a database failed",
    "ArgumentError": "a database URL is wrong",
}
# Libraries that keep the system's error only as text, or have words of their own for it.
_DISK_FULL = re.compile(
    r"No space left on device|Disk quota exceeded"
    r"|database or disk is full"  # SQLite
    r"|\d+ requested and \d+ written|Not enough free space to write"  # NumPy
)
# PyTorch raises a RuntimeError with one of these, on the CPU and on a GPU.
_OUT_OF_MEMORY = re.compile(r"can't allocate memory|not enough memory|out of memory|bad_alloc")
_NEARLY_FULL_BYTES = 2**20


class TemporaryError(ChanlabError):
    """Something outside the work has stopped it. Once that is mended, the same command goes on."""


class DiskFullError(TemporaryError):
    """A write found no space. `where` names the place, as well as it is known."""

    def __init__(self, where: str) -> None:
        super().__init__(where)
        self.where = where

    def __str__(self) -> str:
        return (
            f"the disk is full ({self.where}): free some space, for example with `chanlab gc`, "
            "and run the command again"
        )


def explain(error: BaseException, folders: Iterable[Path] = ()) -> str | None:
    """One sentence for the user, or None if the traceback is what is needed.

    `folders` are where the command writes. Libraries fail in many ways on a full disk, so one
    of these with no space left explains any failure that has no better explanation.
    """
    if isinstance(error, DiskFullError):
        return str(error)
    full_folder = next((str(folder) for folder in folders if is_nearly_full(folder)), None)
    if isinstance(error, ChanlabError) and not is_disk_full(error):
        return str(error)
    if full_folder or is_disk_full(error):
        return str(DiskFullError(full_folder or _failed_write(error)))
    if is_out_of_memory(error):
        return (
            f"out of memory ({first_line(error) or type(error).__name__}): take less data or a "
            "smaller model, or use a machine with more memory"
        )
    if isinstance(error, ImportError) and "psycopg" in f"{error} {error.__cause__}":
        return "PostgreSQL needs its driver: install chanlab with the extra [postgres]"
    # Optuna wraps the database's error in one of its own.
    for suspect in (error, error.__cause__):
        if suspect and (store := _failed_store(suspect)):
            return f"{store}: {first_line(suspect)}"
    return first_line(error) if isinstance(error, OSError) else None


@contextmanager
def as_far_as_possible() -> Iterator[None]:
    """For tidying up after an error, which a store that is still failing must not hide."""
    try:
        yield
    except Exception as error:
        if explain(error) is None:
            raise


def is_temporary(error: BaseException) -> bool:
    """Whether the work was sound, and can go on when the same command is run again."""
    return isinstance(error, TemporaryError) or is_disk_full(error)


def is_disk_full(error: BaseException) -> bool:
    return any(map(_says_disk_full, causes(error)))


def is_out_of_memory(error: BaseException) -> bool:
    if isinstance(error, RuntimeError):
        return bool(_OUT_OF_MEMORY.search(str(error)))
    if isinstance(error, OSError):
        return error.errno == errno.ENOMEM
    return isinstance(error, MemoryError)


def is_nearly_full(folder: Path) -> bool:
    """Whether the disk that holds an existing folder has less than 1 MiB free."""
    try:
        return shutil.disk_usage(folder).free < _NEARLY_FULL_BYTES
    except OSError:
        return False


def causes(error: BaseException) -> Iterator[BaseException]:
    """The error and those that led to it, latest first, even if `from None` hides them."""
    seen: list[BaseException] = []
    cause: BaseException | None = error
    while cause is not None and cause not in seen:
        yield cause
        seen.append(cause)
        cause = cause.__cause__ or cause.__context__


def first_line(error: BaseException) -> str:
    """The start of an error's text, without the passwords of any URLs in it."""
    return re.sub(r"://[^/@\s]*@", "://", str(error).strip().partition("\n")[0])


def _says_disk_full(error: BaseException) -> bool:
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
        return True
    return isinstance(error, DiskFullError) or bool(_DISK_FULL.search(str(error)))


def _failed_write(error: BaseException) -> str:
    """The latest error that tells of the full disk, which is the likeliest to name the file."""
    cause = next(filter(_says_disk_full, causes(error)))
    return cause.where if isinstance(cause, DiskFullError) else first_line(cause)


def _failed_store(error: BaseException) -> str | None:
    for kind in type(error).__mro__:
        if kind.__module__.startswith(("mlflow", "sqlalchemy")) and kind.__name__ in _STORES:
            return _STORES[kind.__name__]
    return None
