"""Small folders as bytes, which is how models travel between workers and stores."""

import io
import os
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

import numpy as np

from chanlab.errors import InputError
from chanlab.estimators.base import AnyEstimator
from chanlab.estimators.storage import load_estimator, save_estimator
from chanlab.radio.measures import Errors

Files = Mapping[str, bytes]  # the content of each file, by name

# The folder's name becomes part of a logged model's layout.
FOLDER_NAME = "estimator"


@contextmanager
def in_folder(files: Files) -> Iterator[Path]:
    """A temporary folder that holds these files."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch, FOLDER_NAME)
        folder.mkdir()
        for name, content in files.items():
            (folder / name).write_bytes(content)
        yield folder


def read_folder(folder: Path) -> dict[str, bytes]:
    """The files in a folder, without those of its subfolders."""
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def pack_estimator(estimator: AnyEstimator) -> Files:
    """The files that `save_estimator` writes."""
    with in_folder({}) as folder:
        save_estimator(estimator, folder)
        return read_folder(folder)


def unpack_estimator(files: Files) -> AnyEstimator:
    """The inverse of `pack_estimator`. It raises what `load_estimator` does."""
    with in_folder(files) as folder:
        return load_estimator(folder)


def pack_errors(errors: Errors) -> bytes:
    """Errors by trajectory, as the content of an .npz file."""
    buffer = io.BytesIO()
    np.savez(buffer, **errors.to_arrays())
    return buffer.getvalue()


def unpack_errors(content: bytes) -> Errors:
    """The inverse of `pack_errors`."""
    with np.load(io.BytesIO(content), allow_pickle=False) as stored:
        return Errors.from_arrays(stored)


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Write a user's file whole or not at all: a failure leaves what was there.

    Raises:
        InputError: if the file cannot be written.
    """
    unfinished = path.with_name(f".{path.name}.{os.getpid()}.tmp")
    try:
        with unfinished.open("wb") as file:
            yield file
        unfinished.replace(path)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    finally:
        with suppress(OSError):
            unfinished.unlink()
