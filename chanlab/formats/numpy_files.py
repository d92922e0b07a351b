"""NumPy's .npy and .npz."""

import zipfile
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from math import prod
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from chanlab.errors import InputError
from chanlab.formats.file_format import FileFormat
from chanlab.formats.variable import PIECE_BYTES, Scratch, Variable, labels, numeric

PICKLE = "a pickle, which can run code when it is read: save plain arrays with numpy.save"


def read_npy(path: Path, scratch: Scratch, resources: ExitStack) -> list[Variable]:
    """The one variable, which is named `array`."""
    with path.open("rb") as file:
        return [_variable("array", file, path.stat().st_size, lambda: np.memmap(path, mode="r"))]


def read_npz(path: Path, scratch: Scratch, resources: ExitStack) -> list[Variable]:
    """The archive's arrays by their names. Each is unpacked only when it is loaded."""
    archive = resources.enter_context(zipfile.ZipFile(path))

    def unpack(member: zipfile.ZipInfo) -> NDArray[np.uint8]:
        with archive.open(member) as file:
            return scratch.spool(iter(partial(file.read, PIECE_BYTES), b""), member.file_size)

    variables = []
    for member in archive.infolist():
        if member.filename.endswith(".pkl"):
            raise InputError(f"it holds {PICKLE}")
        if member.filename.endswith(".npy"):
            with archive.open(member) as file:
                name = member.filename.removesuffix(".npy")
                variables.append(_variable(name, file, member.file_size, partial(unpack, member)))
    return variables


def _variable(
    name: str, file: IO[bytes], size: int, content: Callable[[], NDArray[np.uint8]]
) -> Variable:
    """From the header of a .npy `file` of `size` bytes. `content` maps all its bytes."""
    if np.lib.format.read_magic(file) == (1, 0):
        shape, fortran, dtype = np.lib.format.read_array_header_1_0(file)
    else:
        shape, fortran, dtype = np.lib.format.read_array_header_2_0(file)
    if dtype.hasobject:
        return Variable.refused(name, f"holds Python objects in {PICKLE}")
    start = file.tell()
    end = start + prod(shape) * dtype.itemsize
    if end > size or min(shape, default=0) < 0:
        raise InputError(f"it is cut short: shape {shape} takes {end:,} bytes, and it has {size:,}")

    def load() -> NDArray[Any]:
        values = np.asarray(content())[start:end].view(dtype)
        return values.reshape(shape, order="F" if fortran else "C")

    if dtype.kind in "SU":
        return labels(name, shape, load)
    return numeric(name, shape, dtype, load)


def _is_zip(path: Path, start: bytes) -> bool:
    return start.startswith(b"PK")


NPY = FileFormat("npy", (".npy",), read_npy, signature=b"\x93NUMPY")
NPZ = FileFormat("npz", (".npz",), read_npz, test=_is_zip)
