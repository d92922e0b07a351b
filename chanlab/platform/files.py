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

Files = Mapping[str, bytes]

# The folder's name becomes part of a logged model's layout.
FOLDER_NAME = "estimator"


@contextmanager
def in_folder(files: Files) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch, FOLDER_NAME)
        folder.mkdir()
        for name, content in files.items():
            (folder / name).write_bytes(content)
        yield folder


def read_folder(folder: Path) -> dict[str, bytes]:
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def pack_estimator(estimator: AnyEstimator) -> Files:
    with in_folder({}) as folder:
        save_estimator(estimator, folder)
        return read_folder(folder)


def unpack_estimator(files: Files) -> AnyEstimator:
    with in_folder(files) as folder:
        return load_estimator(folder)


def pack_errors(errors: Errors) -> bytes:
    buffer = io.BytesIO()
    np.savez(buffer, **errors.to_arrays())
    return buffer.getvalue()


def unpack_errors(content: bytes) -> Errors:
    with np.load(io.BytesIO(content), allow_pickle=False) as stored:
        return Errors.from_arrays(stored)


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Write a user's file whole or not at all: a failure leaves what was there."""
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
