"""Open a file by what it holds, not by its suffix, and pick a variable from it."""

import csv
import re
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from tokenize import TokenError

import numpy as np

from chanlab.errors import InputError, NotFoundError, suggest
from chanlab.formats.headings import numerical_order, reordered_note, stem
from chanlab.formats.known import SUFFIXES, format_of
from chanlab.formats.raw import RAW_SUFFIXES
from chanlab.formats.variable import (
    Parts,
    Scratch,
    Variable,
    natural_order,
    show_shape,
    stack,
    stack_members,
)

# The names of their variables are headings, which people type in either case.
_WITH_HEADINGS = ("CSV", "folder")
_MAGNITUDE = re.compile("(?i)(?<!i)mag|amp|abs")
_PHASE = re.compile("(?i)pha|ang|arg|phi")
_COLUMNS_OF_A_MEMBER = 16  # in a folder of wider tables, only `table` is offered
# What the parsers raise on bytes that make no sense.
_DAMAGE = (
    *(ValueError, TypeError, LookupError, ArithmeticError, RuntimeError, SyntaxError, TokenError),
    *(EOFError, StopIteration, OSError, zipfile.BadZipFile, zlib.error, csv.Error),
)


@dataclass(frozen=True)
class DataFile:
    """An open file or folder, with its variables by name."""

    path: Path
    format: str
    variables: dict[str, Variable]
    scratch: Scratch

    @property
    def listed(self) -> list[Variable]:
        """The whole variables, without their single cells and columns."""
        return [variable for variable in self.variables.values() if variable.listed]

    def pick(self, name: str | None) -> Variable:
        """The variable that `--var` names.

        Args:
            name: A variable's name; two names as REAL,IMAG; or a pattern with `*`, whose matches
                are stacked along a new first axis. None is the only array that there is.

        Raises:
            NotFoundError: If nothing has this name.
            InputError: If the variable cannot be used, or None leaves a choice.
        """
        variable = self._only() if name is None else self._named(name.strip())
        if variable.problem:
            raise InputError(f"{self.path.name}: {variable.name} {variable.problem}")

        def load() -> Parts:
            with _reading(self.path):
                return variable.load()

        return replace(variable, load=load)

    def _only(self) -> Variable:
        arrays = [variable for variable in self.listed if _may_hold_channels(variable)]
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
        """The names that a pattern matches. Headings match in either case, series by series."""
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
    """List the variables of a file, or of a folder with one file for each sample.

    Args:
        path: The file or folder.
        scratch: Takes the arrays that cannot be mapped where they lie.
        resources: Variables can be loaded until this is closed.
        raw: The type of a file without a header, or of a folder's files: one of RAW_TYPES.

    Raises:
        InputError: If the file is missing, damaged or of no known format.
    """
    raw = raw or RAW_SUFFIXES.get(path.suffix.lower())
    with _reading(path):
        if path.is_dir():
            name = "folder"
            variables = _read_folder(path, scratch, raw)
        else:
            file_format = format_of(path, raw)
            name = file_format.name
            variables = file_format.read(path, scratch, resources)
    return DataFile(path, name, {variable.name: variable for variable in variables}, scratch)


def _may_hold_channels(variable: Variable) -> bool:
    """A refused variable counts, so that its problem is shown. Scalars and texts do not."""
    if variable.problem:
        return True
    return max(variable.shape, default=0) > 1 and not variable.is_text


def _read_folder(folder: Path, scratch: Scratch, raw: str | None) -> list[Variable]:
    """One file per sample, in natural order, along a new first axis."""
    visible = [path for path in folder.iterdir() if not path.name.startswith((".", "~$"))]
    suffix = _data_suffix(visible, raw)
    visible.sort(key=lambda path: natural_order(path.name))
    notes = []
    if skipped := [path.name for path in visible if path.suffix.lower() != suffix]:
        notes.append(
            f"{len(skipped)} entries are not {suffix} files and are left out: {skipped[:3]}"
        )
    members = {}
    listed: set[str] = set()
    for path in visible:
        if path.suffix.lower() != suffix:
            continue
        # Each file is opened again when it is loaded: there may be more than can stay open.
        with ExitStack() as briefly:
            file = open_file(path, scratch, briefly, raw)
        offered = file.listed
        if file.format == "CSV" and len(file.variables) <= _COLUMNS_OF_A_MEMBER:
            offered = list(file.variables.values())
        members[f"{path.name}:"] = [
            replace(each, load=partial(_load_from, path, scratch, raw, each.name), listed=True)
            for each in offered
        ]
        listed |= {each.name for each in file.listed}
    return [
        replace(variable, notes=(*variable.notes, *notes), listed=variable.name in listed)
        for variable in stack_members(members, (len(members),), scratch)
    ]


def _data_suffix(paths: list[Path], raw: str | None) -> str:
    """The suffix of a folder's data files. One file of another kind may lie among them."""
    suffixes = [path.suffix.lower() for path in paths]
    if raw:
        counts = Counter(suffix for suffix in suffixes if suffix not in SUFFIXES)
    else:
        counts = Counter(suffix for suffix in suffixes if suffix in (*SUFFIXES, *RAW_SUFFIXES))
    if raw and not counts:
        raise InputError("it holds no raw file: leave out --raw")
    if not counts:
        raise InputError(f"it holds no file that ends in {', '.join(SUFFIXES)}")
    commonest, *others = [suffix for suffix, _ in counts.most_common()]
    if others and counts[others[0]] > 1:
        raise InputError(f"it holds both {commonest} and {others[0]} files: keep one kind")
    return commonest


def _load_from(path: Path, scratch: Scratch, raw: str | None, name: str) -> Parts:
    with ExitStack() as resources:
        return open_file(path, scratch, resources, raw).pick(name).load()


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    """Turns whatever a reader raises into one InputError that names the file."""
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
