"""What every file format is reduced to: named arrays that are mapped, not held in memory."""

import re
import shutil
import tempfile
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from math import prod
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from chanlab.errors import InputError, TooLargeError

MAX_DEPTH = 20  # of groups, structs and cells within each other
PIECE_BYTES = 2**23  # read at a time
_PART_NAMES = [("real", "imag"), ("re", "im"), ("r", "i"), ("i", "q")]


class Parts(NamedTuple):
    """Real and imaginary parts apart: every way of storing them is then a view, not a copy."""

    real: NDArray[Any]
    imag: NDArray[Any] | None = None

    @classmethod
    def of(cls, array: NDArray[Any]) -> "Parts":
        """From real or complex values, or from a compound type such as (real, imag)."""
        if fields := _complex_fields(array.dtype):
            return cls(array[fields[0]], array[fields[1]])
        return cls(array.real, array.imag) if array.dtype.kind == "c" else cls(array)

    def each(self, view: Callable[[NDArray[Any]], NDArray[Any]]) -> "Parts":
        """Both parts through the same view, such as a reshape or a transposition."""
        return Parts(view(self.real), None if self.imag is None else view(self.imag))

    def joined(self, dtype: np.dtype[Any]) -> NDArray[Any]:
        """The values, in memory."""
        values = self.real.astype(dtype, order="C")
        if self.imag is not None:
            values.imag = self.imag
        return values


@dataclass(frozen=True)
class Variable:
    """An array in a file. Nothing of it is read before `load`."""

    name: str
    shape: tuple[int, ...]  # as the tool that wrote it shows it
    dtype: np.dtype[Any]
    load: Callable[[], Parts]
    problem: str | None = None  # why it cannot be used
    notes: tuple[str, ...] = ()  # what the user should know about how it is read
    listed: bool = True  # False for one cell or column of a larger variable
    is_flat: bool = False  # the last axis holds several, whose lengths the file does not tell

    @classmethod
    def refused(cls, name: str, problem: str) -> Self:
        """A variable that is listed but cannot be used. `problem` says why, after its name."""

        def load() -> Parts:
            raise InputError(f"{name} {problem}")

        return cls(name, (), np.dtype(np.void), load, problem)

    @property
    def is_complex(self) -> bool:
        return self.dtype.kind == "c"

    @property
    def is_text(self) -> bool:
        return self.dtype.kind == "U"

    def within(self, parent: str) -> Self:
        """This variable with `parent` in front of its name."""
        return replace(self, name=parent + self.name)


def numeric(
    name: str, shape: tuple[int, ...], stored: np.dtype[Any], load: Callable[[], NDArray[Any]]
) -> Variable:
    """The variable for an array of numbers. Any other array gives a refused one.

    Args:
        name: By which `--var` chooses it.
        shape: As the tool that wrote the file shows it.
        stored: The array's type: real, complex, or a compound such as (real, imag).
        load: Returns the array. It should map the file, and not read it into memory.
    """
    if fields := _complex_fields(stored):
        dtype = np.result_type(np.complex64, *(stored[field] for field in fields))
    elif stored.kind in "biufc":
        dtype = stored.newbyteorder("=")
    elif stored.names:
        return Variable.refused(name, f"has the fields {stored.names}, not (real, imag)")
    else:
        return Variable.refused(name, "does not hold numbers")
    return Variable(name, shape, dtype, lambda: Parts.of(load()))


def labels(name: str, shape: tuple[int, ...], load: Callable[[], NDArray[Any]]) -> Variable:
    """The variable for an array of text, which can name the groups of samples."""
    return Variable(name, shape, np.dtype(str), lambda: Parts(load()))


class Scratch:
    """A temporary folder, for arrays that cannot be mapped where they lie."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def spool(self, pieces: Iterable[Any], size: int = 0) -> NDArray[np.uint8]:
        """Write buffers of about `size` bytes in all, and map them."""
        self.reserve(size)
        with tempfile.SpooledTemporaryFile(PIECE_BYTES // 8, dir=str(self.folder)) as file:
            for piece in pieces:
                file.write(piece)
            if file.tell() > PIECE_BYTES // 8:
                file.flush()
                return np.asarray(np.memmap(file, np.uint8, "r"))
            file.seek(0)
            return np.frombuffer(file.read(), np.uint8)

    def array(self, shape: tuple[int, ...], dtype: np.dtype[Any]) -> NDArray[Any]:
        """An array to fill in any order."""
        size = prod(shape) * dtype.itemsize
        if size <= PIECE_BYTES:
            return np.zeros(shape, dtype)
        self.reserve(size)
        with tempfile.TemporaryFile(dir=self.folder) as file:
            return np.asarray(np.memmap(file, dtype, "w+", shape=shape))

    def reserve(self, size: int) -> None:
        """Raise TooLargeError unless the disk has `size` bytes free."""
        if size > (free := shutil.disk_usage(self.folder).free):
            raise TooLargeError(
                f"the data would take {size / 1e9:,.1f} GB and the workspace's disk has "
                f"{free / 1e9:,.1f} GB free: make room, or move CHANLAB_HOME"
            )


def stack(
    name: str, items: Sequence[Variable], outer: tuple[int, ...], scratch: Scratch
) -> Variable:
    """Arrays of one shape as one variable, with the axes `outer` in front of theirs."""
    first = items[0]
    for item in items:
        if item.problem:
            return Variable.refused(name, f"includes {item.name}, which {item.problem}")
        if item.shape != first.shape:
            return Variable.refused(
                name,
                f"holds arrays of unequal shape: {first.name} is {show_shape(first.shape)} and "
                f"{item.name} is {show_shape(item.shape)}; save them with one shape",
            )
    dtype = np.result_type(*{item.dtype for item in items})
    shape = outer + first.shape

    def load() -> Parts:
        if dtype.kind == "U":
            return Parts(np.array([item.load().real for item in items]).reshape(shape))
        pieces = (item.load().joined(dtype).tobytes() for item in items)
        spooled = scratch.spool(pieces, prod(shape) * dtype.itemsize)
        return Parts.of(spooled.view(dtype).reshape(shape))

    notes = tuple(dict.fromkeys(note for item in items for note in item.notes))
    return Variable(name, shape, dtype, load, notes=notes, is_flat=first.is_flat)


def stack_members(
    members: dict[str, list[Variable]], outer: tuple[int, ...], scratch: Scratch
) -> list[Variable]:
    """Stack the variables of the same name in each member: each cell, struct element or file."""
    by_name = {label: {v.name: v for v in member} for label, member in members.items()}
    stacked = []
    for name in dict.fromkeys(v.name for member in members.values() for v in member if v.listed):
        items = [
            member.get(name, Variable.refused(name, "is missing")).within(label)
            for label, member in by_name.items()
        ]
        stacked.append(stack(name, items, outer, scratch))
    return stacked


def cell_array(
    cells: Sequence[list[Variable]], shape: tuple[int, ...], brackets: str, scratch: Scratch
) -> list[Variable]:
    """A MATLAB cell or struct array, given in its column-major order: whole, and cell by cell."""
    if not cells:
        return []
    order = np.arange(len(cells)).reshape(shape, order="F").ravel().tolist()
    members = {f"{brackets[0]}{index + 1}{brackets[1]}": cells[index] for index in order}
    whole = stack_members(members, tuple(size for size in shape if size > 1), scratch)
    single = [v.within(label) for label, member in members.items() for v in member]
    return whole + [replace(variable, listed=False) for variable in single]


def show_shape(shape: Iterable[int]) -> str:
    """A shape for a message, such as `612 x 14`."""
    return " x ".join(map(str, shape)) or "a scalar"


def natural_order(name: str) -> list[str]:
    """A sort key that puts 2 before 10."""
    return [part.zfill(30) if part.isdigit() else part for part in re.split(r"(\d+)", name)]


def _complex_fields(dtype: np.dtype[Any]) -> tuple[str, str] | None:
    names = {name.lower(): name for name in dtype.names or () if dtype[name].kind in "iuf"}
    for real, imag in _PART_NAMES:
        if len(dtype.names or ()) == 2 and set(names) == {real, imag}:
            return names[real], names[imag]
    return None
