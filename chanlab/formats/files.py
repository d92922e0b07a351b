"""Open a file by what it holds, not by its suffix, and pick a variable from it."""

import csv
import re
import zipfile
import zlib
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from tokenize import TokenError

import h5py
import numpy as np

from chanlab.errors import InputError, NotFoundError, suggest
from chanlab.formats.hdf5 import read_hdf5
from chanlab.formats.headings import numerical_order, reordered_note, stem
from chanlab.formats.mat5 import read_mat5
from chanlab.formats.numpy_files import PICKLE, read_npy, read_npz
from chanlab.formats.raw import RAW_SUFFIXES, read_raw
from chanlab.formats.text import read_text, text_encoding
from chanlab.formats.variable import (
    Parts,
    Scratch,
    Variable,
    natural_order,
    show_shape,
    stack,
    stack_members,
)

Reader = Callable[[Path, Scratch, ExitStack], list[Variable]]

_BINARY_SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5", ".hdf")
_SUFFIXES = (*_BINARY_SUFFIXES, ".csv", ".tsv", ".txt")
_WITH_HEADINGS = ("CSV", "folder")  # people type these, in either case
# Too long to begin a raw file by chance.
_SURE_STARTS = (b"\x93NUMPY", b"MATLAB", b"\x89HDF\r\n")
_PICKLE_STARTS = tuple(bytes([0x80, protocol]) for protocol in range(2, 6))
_MAGNITUDE, _PHASE = re.compile("(?i)(?<!i)mag|amp|abs"), re.compile("(?i)pha|ang|arg|phi")
_COLUMNS_OF_A_MEMBER = 16  # in a folder of wider tables, only `table` is offered
# What the parsers raise on bytes that make no sense.
_DAMAGE = (
    *(ValueError, TypeError, LookupError, ArithmeticError, RuntimeError, SyntaxError, TokenError),
    *(EOFError, StopIteration, OSError, zipfile.BadZipFile, zlib.error, csv.Error),
)


@dataclass(frozen=True)
class DataFile:
    path: Path
    format: str
    variables: dict[str, Variable]
    scratch: Scratch

    @property
    def listed(self) -> list[Variable]:
        return [variable for variable in self.variables.values() if variable.listed]

    def pick(self, name: str | None) -> Variable:
        """NAME, REAL,IMAG or a pattern with `*`; or, without a name, the only array there is."""
        variable = self._only() if name is None else self._named(name.strip())
        if variable.problem:
            raise InputError(f"{self.path.name}: {variable.name} {variable.problem}")

        def load() -> Parts:
            with _reading(self.path):
                return variable.load()

        return replace(variable, load=load)

    def _only(self) -> Variable:
        arrays = [
            v for v in self.listed if v.problem or (max(v.shape or [0]) > 1 and not v.is_text)
        ]
        if len(arrays) > 1:
            found = ", ".join(f"{v.name} ({v.problem or show_shape(v.shape)})" for v in arrays[:12])
            raise InputError(f"{self.path.name} holds several arrays; choose with --var: {found}")
        if not arrays:
            raise InputError(f"{self.path.name} holds no array of numbers")
        return arrays[0]

    def _named(self, name: str) -> Variable:
        if found := self.variables.get(name) or self.variables.get(name.lstrip("/")):
            return found
        loose = [v for key, v in self.variables.items() if key.casefold() == name.casefold()]
        if len(loose) == 1 and self.format in _WITH_HEADINGS:
            return loose[0]
        if name.count(",") == 1:
            return _from_parts(name, *map(self.pick, name.split(",")))
        if matches := self._matching(name):
            return self._stacked(name, matches)
        raise NotFoundError(self._not_found(name))

    def _matching(self, name: str) -> list[str]:
        pattern = ".*".join(map(re.escape, name.split("*", 3)))
        exact = [key for key in self.variables if re.fullmatch(pattern, key)]
        if self.format not in _WITH_HEADINGS:
            return exact
        loose = [key for key in self.variables if re.fullmatch(pattern, key, re.IGNORECASE)]
        if numbers := [key for key in loose if not self.variables[key].is_text]:
            loose = numbers  # `re*` does not mean a column of remarks
            exact = [key for key in exact if key in numbers]
        if len({key.casefold() for key in loose}) < len(loose):
            return exact  # here case tells names apart
        series = set(map(stem, exact or loose))
        return [key for key in loose if stem(key) in series]

    def _stacked(self, name: str, matches: list[str]) -> Variable:
        ordered = [matches[place] for place in numerical_order(matches)]
        whole = stack(name, [self.variables[key] for key in ordered], (len(ordered),), self.scratch)
        notes = list(whole.notes)
        if ordered != matches:
            notes.append(reordered_note(ordered))
        counts = Counter(map(stem, matches))
        strays = [key for key in matches if counts[stem(key)] == 1]
        if 0 < len(strays) < len(matches):
            notes.append(f"{name} also takes in {strays[:12]}, which are named unlike the others")
        return replace(whole, notes=tuple(notes))

    def _not_found(self, name: str) -> str:
        known = [variable.name for variable in self.listed[:50]]
        if self.format == "CSV":
            columns = [variable.name for variable in self.variables.values() if not variable.listed]
            if set(map(stem, columns)) == {"column#"}:
                return (
                    f"no row above the numbers of {self.path.name} gives each column a heading of "
                    f"its own, so there is no {name!r}: use table, or column1, column2, ..."
                )
            known += columns[:50]
        return f"{self.path.name} has no variable {name!r}; {suggest(name, known)}"


def open_file(
    path: Path, scratch: Scratch, resources: ExitStack, raw: str | None = None
) -> DataFile:
    """List the variables. They can be loaded until `resources` is closed.

    `raw` is the type of a file without a header, or of a folder's files: one of RAW_TYPES.
    """
    with _reading(path):
        name, reader = _format(path, raw or RAW_SUFFIXES.get(path.suffix.lower()))
        variables = reader(path, scratch, resources)
    return DataFile(path, name, {variable.name: variable for variable in variables}, scratch)


def _format(path: Path, raw: str | None) -> tuple[str, Reader]:
    if path.is_dir():
        return "folder", partial(_read_folder, raw)
    if path.exists() and not path.is_file():
        raise InputError("it is not a regular file")
    with path.open("rb") as file:
        start = file.read(128)
    if not start:
        raise InputError("it is empty")
    is_archive = start.startswith(b"PK") and zipfile.is_zipfile(path)
    if raw and not (is_archive or start.startswith(_SURE_STARTS)):
        return f"raw {raw}", partial(read_raw, raw)
    if start.startswith(b"\x93NUMPY"):
        return "npy", read_npy
    if start.startswith(b"PK"):
        return "npz", read_npz
    if start[124:] in (b"\x00\x01IM", b"\x01\x00MI"):
        return "MAT v5", read_mat5
    if start.startswith(b"MATLAB 7.3") or h5py.is_hdf5(path):
        return "MAT v7.3" if start.startswith(b"MATLAB") else "HDF5", read_hdf5
    if start.startswith(_PICKLE_STARTS) or path.suffix.lower() in (".pkl", ".pickle"):
        raise InputError(f"it is {PICKLE}")
    if text_encoding(start) and path.suffix.lower() not in _BINARY_SUFFIXES:
        return "CSV", read_text
    raise InputError(
        "it is not .npy, .npz, HDF5, MAT (v5 or later) or CSV, or its start is damaged; for raw "
        "I/Q values, import it with --raw complex64 or --raw int16"
    )


def _read_folder(
    raw: str | None, folder: Path, scratch: Scratch, resources: ExitStack
) -> list[Variable]:
    """One file per sample, in natural order, along a new first axis."""
    visible = [path for path in folder.iterdir() if not path.name.startswith((".", "~$"))]
    suffixes = [path.suffix.lower() for path in visible]
    if raw:
        kinds = Counter(suffix for suffix in suffixes if suffix not in _SUFFIXES)
    else:
        kinds = Counter(suffix for suffix in suffixes if suffix in (*_SUFFIXES, *RAW_SUFFIXES))
    if raw and not kinds:
        raise InputError("it holds no raw file: leave out --raw")
    if not kinds:
        raise InputError(f"it holds no file that ends in {', '.join(_SUFFIXES)}")
    (suffix, _), *others = kinds.most_common()
    if others and others[0][1] > 1:
        raise InputError(f"it holds both {suffix} and {others[0][0]} files: keep one kind")
    visible.sort(key=lambda path: natural_order(path.name))
    members, notes, listed = {}, [], set[str]()
    if skipped := [path.name for path in visible if path.suffix.lower() != suffix]:
        notes.append(
            f"{len(skipped)} entries are not {suffix} files and are left out: {skipped[:3]}"
        )
    for path in visible:
        if path.suffix.lower() == suffix:
            # Each file is opened again when it is loaded: there may be more than can stay open.
            with ExitStack() as briefly:
                file = open_file(path, scratch, briefly, raw)
                narrow = file.format == "CSV" and len(file.variables) <= _COLUMNS_OF_A_MEMBER
                load = partial(_load_from, path, scratch, raw)
                members[f"{path.name}:"] = [
                    replace(each, load=partial(load, each.name), listed=True)
                    for each in (file.variables.values() if narrow else file.listed)
                ]
                listed |= {each.name for each in file.listed}
    stacked = stack_members(members, (len(members),), scratch)
    return [replace(v, notes=(*v.notes, *notes), listed=v.name in listed) for v in stacked]


def _load_from(path: Path, scratch: Scratch, raw: str | None, name: str) -> Parts:
    with ExitStack() as resources:
        return open_file(path, scratch, resources, raw).pick(name).load()


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        if str(error).startswith("cannot read"):
            raise
        raise type(error)(f"cannot read {path}: {error}") from None
    except _DAMAGE as error:
        if isinstance(error, OSError) and error.errno:
            raise InputError(f"cannot read {path}: {error.strerror}") from None
        raise InputError(
            f"cannot read {path}: it is cut short or damaged ({error!s:.200}); copy it again"
        ) from None


def _from_parts(name: str, real: Variable, imag: Variable) -> Variable:
    if _MAGNITUDE.search(real.name) and _PHASE.search(imag.name):
        raise InputError(
            f"{name} looks like magnitude and phase, and would be read as real and imaginary "
            "parts: save magnitude * exp(1j * phase)"
        )
    for part in (real, imag):
        if part.is_complex or part.is_text:
            raise InputError(f"{name} names real and imaginary parts, but {part.name} is not real")
    if real.shape != imag.shape:
        raise InputError(
            f"the parts differ in shape: {real.name} is {show_shape(real.shape)} and "
            f"{imag.name} is {show_shape(imag.shape)}"
        )
    dtype = np.result_type(np.complex64, real.dtype, imag.dtype)
    notes = tuple(dict.fromkeys(real.notes + imag.notes))
    return Variable(
        name, real.shape, dtype, lambda: Parts(real.load().real, imag.load().real), notes=notes
    )
