"""From the axes that the user names to [trajectory, slot, antenna, symbol, subcarrier]."""

from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from chanlab.errors import InputError, suggest
from chanlab.formats.variable import Parts, Variable, show_shape

ARRAY_AXES = ("polarisation", "column", "row")
# The names that make up each of the five stored axes, slowest first.
_STORED = (("sample",), ("slot",), (*ARRAY_AXES, "antenna"), ("symbol",), ("subcarrier",))
_ORDER = ("complex", *(name for names in _STORED for name in names), "_")
_REPEATABLE = ("sample", "antenna", "_")
_SYNONYMS = {"trajectory": "sample", "polarization": "polarisation"}


class Axis(NamedTuple):
    """One axis of a variable, with the name that the user gave it."""

    name: str
    size: int


def name_axes(variable: Variable, text: str) -> tuple[Axis, ...]:
    """The variable's axes, from a text such as `sample,_,symbol=14:subcarrier:complex`.

    Commas divide the axes of the file. Colons split one of them, slowest part first.

    Raises:
        InputError: If a name is unknown or repeated, or the lengths do not fit the variable.
    """
    if variable.is_text or 0 in variable.shape:
        raise InputError(f"{variable.name} is {'text' if variable.is_text else 'empty'}")
    entries = text.lower().replace(" ", "").split(",")
    if variable.is_flat:  # the last axis holds all that are named from there on
        last = len(variable.shape) - 1
        entries = [*entries[:last], ":".join(entries[last:])]
    described = f"{variable.name} is {show_shape(variable.shape)}"
    if len(entries) != len(variable.shape):
        if variable.is_complex and 2 in variable.shape:
            described += " (it is complex already, so an axis of 2 is not its parts)"
        raise InputError(
            f"{described}, which has {len(variable.shape)} axes, and {text!r} names "
            f"{len(entries)}: name each one, with '_' for an axis of length 1"
        )
    try:
        axes = tuple(
            axis
            for entry, size in zip(entries, variable.shape, strict=True)
            for axis in _split(entry, size)
        )
    except InputError as error:
        raise InputError(f"{described}, named {text!r}: {error}") from None
    names = [axis.name for axis in axes]
    for name in names:
        if names.count(name) > 1 and name not in _REPEATABLE:
            raise InputError(f"the axes {text!r} name {name!r} twice")
    if "complex" in names and variable.is_complex:
        raise InputError(
            f"{variable.name} is complex already, so its axis of 2 is not real and imaginary "
            "parts: name what it is, such as antenna or slot"
        )
    return axes


def _split(entry: str, size: int) -> list[Axis]:
    """The parts of one axis of `size`. Within this function, a length of 0 is one not given."""
    names = []
    sizes = []
    for part in entry.split(":"):
        name, equals, given = part.partition("=")
        name = _SYNONYMS.get(name, name)
        if name == "?":
            raise InputError(f"replace the ? of length {size} by one of {', '.join(_ORDER[:-1])}")
        if name not in _ORDER:
            raise InputError(f"unknown axis {name!r}; {suggest(name, _ORDER)}")
        if equals and not (given.isdecimal() and len(given) < 19 and int(given)):
            raise InputError(f"the length in {part!r} must be a whole number above 0")
        names.append(name)
        sizes.append({"complex": 2, "_": 1}.get(name, int(given or 0)))
    if sizes.count(0) > 1:
        raise InputError(f"give the length of all parts of {entry!r} but one, as in symbol=14")
    known = prod(filter(None, sizes))
    has_free_part = 0 in sizes
    fits = size % known == 0 if has_free_part else size == known
    if not fits:
        needed = f"a multiple of {known}" if has_free_part else known
        raise InputError(f"the axis {entry!r} has length {size}, and must have length {needed}")
    return [Axis(name, part or size // known) for name, part in zip(names, sizes, strict=True)]


@dataclass(frozen=True)
class Grids:
    """A variable in the five stored axes, read a few trajectories at a time."""

    variable: Variable
    axes: tuple[Axis, ...]
    slots: int = 1  # consecutive samples that make one trajectory
    # The file's subcarriers that are read, in ascending frequency; None is all, as they stand.
    bins: tuple[int, ...] | None = None
    imag_first: bool = False

    def size(self, *names: str) -> int:
        """The product of the lengths of the axes with these names; 1 if there is none."""
        return prod(axis.size for axis in self.axes if axis.name in names)

    @property
    def shape(self) -> tuple[int, ...]:
        """[trajectory, slot, antenna, symbol, subcarrier]"""
        samples, slots, antennas, symbols, width = (self.size(*names) for names in _STORED)
        if self.bins is not None:
            width = len(self.bins)
        return (samples // self.slots, slots * self.slots, antennas, symbols, width)

    @property
    def is_complex(self) -> bool:
        return self.variable.is_complex or self.size("complex") == 2

    @property
    def dtype(self) -> np.dtype[Any]:
        """complex64, unless the file's values need more precision."""
        single = np.can_cast(self.variable.dtype, np.complex64)
        return np.dtype(np.complex64 if single else np.complex128)

    def read(self, start: int, stop: int) -> NDArray[Any]:
        """Trajectories `start` to `stop`, in memory."""
        rows = np.arange(start * self.slots, min(stop, self.shape[0]) * self.slots)
        samples = [axis.size for axis in self.axes if axis.name == "sample"] or [1]
        index = np.unravel_index(rows, samples)
        values = self._views.each(lambda part: part[index]).joined(self.dtype)
        values = values.reshape(-1, *self.shape[1:-1], self.size("subcarrier"))
        return values if self.bins is None else values.take(self.bins, axis=-1)

    @cached_property
    def _views(self) -> Parts:
        """The file's values with the sample axes first and the others in stored order."""
        order = sorted(range(len(self.axes)), key=lambda i: _ORDER.index(self.axes[i].name))
        sizes = [axis.size for axis in self.axes]
        parts = self.variable.load().each(lambda part: part.reshape(sizes).transpose(order))
        if self.size("complex") == 2:
            parts = Parts(parts.real[0], parts.real[1])
        if self.imag_first and parts.imag is not None:
            parts = Parts(parts.imag, parts.real)
        has_samples = any(axis.name == "sample" for axis in self.axes)
        return parts if has_samples else parts.each(lambda part: part[None])
