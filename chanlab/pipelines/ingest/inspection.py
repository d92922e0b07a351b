"""List what a file holds, and draft the command that imports it."""

import re
import shlex
from collections import defaultdict
from contextlib import ExitStack
from dataclasses import dataclass, replace
from math import prod
from pathlib import Path

from chanlab.errors import ChanlabError
from chanlab.formats.files import DataFile, open_file
from chanlab.formats.variable import Scratch, Variable
from chanlab.platform.datasets import Datasets
from chanlab.platform.workspace import Workspace
from chanlab.radio.layout import SUBCARRIERS_PER_RB

_CHANNEL_NAME = re.compile(r"(^|[./_])(h|hs|csi|cfr|chan|channels?)($|[_\d*])", re.IGNORECASE)
_REAL_PART = re.compile(r"real|(?<![a-z])re(?![a-z])", re.IGNORECASE)
_FFT_SIZES = (64, 128, 256, 512, 1024)
_COLUMNS_SHOWN = 12
_FEWEST_IN_A_SERIES = 5  # fewer numbered arrays may as well be antennas or SNRs


@dataclass(frozen=True)
class Listed:
    """One variable of a file. If it cannot be used, `problem` says why and it has no `dtype`."""

    name: str
    shape: tuple[int, ...]
    dtype: str | None
    problem: str | None


@dataclass(frozen=True)
class Inspection:
    """What `chanlab data inspect` shows of a file."""

    format: str
    variables: list[Listed]
    command: str | None  # a draft: its axes follow from lengths alone, and `?` is for the user


def inspect_file(workspace: Workspace, path: Path) -> Inspection:
    """List a file's variables without loading them, and draft the command that imports it.

    Raises:
        InputError: If the file is missing, damaged or of no known format.
    """
    with Datasets(workspace).staging() as scratch, ExitStack() as resources:
        file = open_file(path, Scratch(scratch), resources)
    shown = file.listed
    if file.format == "CSV":
        shown += [v for v in file.variables.values() if not v.listed][:_COLUMNS_SHOWN]
    variables = [
        Listed(v.name, v.shape, None if v.problem else v.dtype.name, v.problem) for v in shown
    ]
    return Inspection(file.format, variables, _command(file))


def _command(file: DataFile) -> str | None:
    """The draft for the likeliest variable: named like a channel, else complex, else largest."""
    arrays = [v for v in file.listed if not (v.problem or v.is_text) and prod(v.shape) > 1]
    if not arrays:
        return None
    arrays = _with_series(file, arrays)
    chosen = max(
        arrays, key=lambda v: (bool(_CHANNEL_NAME.search(v.name)), v.is_complex, prod(v.shape))
    )
    var = chosen.name
    is_complex = chosen.is_complex
    if pair := _parts(chosen, arrays):
        var = pair
        is_complex = True
    stem = file.path.resolve().stem.lower()
    name = re.sub(r"[^a-z0-9_-]+", "-", stem).strip("-_")[:64] or "mine"
    matlab = file.format.startswith("MAT")
    if chosen.is_flat:
        axes = "sample,antenna=?,symbol=?,subcarrier=?"
    else:
        is_stack = "*" in chosen.name or file.format == "folder"
        axes = ",".join(_draft_axes(chosen.shape, is_complex, matlab, is_stack))
    options = ["--name", name, "--var", var, "--axes", axes]
    return shlex.join(["chanlab", "data", "import", str(file.path), *options])


def _with_series(file: DataFile, arrays: list[Variable]) -> list[Variable]:
    """Arrays whose names differ only in their numbers, as the one variable of their pattern."""
    series = defaultdict(list)
    for variable in arrays:
        series[re.sub(r"\d+", "*", variable.name)].append(variable)
    found = []
    for pattern, members in series.items():
        whole = _stack(file, pattern) if len(members) > 1 else None
        if whole is not None and whole.shape == (len(members), *members[0].shape):
            found.append(whole)
        elif len(members) >= _FEWEST_IN_A_SERIES:  # no pattern takes just these
            found.append(replace(members[0], name="?"))
        else:
            found += members
    return found


def _stack(file: DataFile, pattern: str) -> Variable | None:
    try:
        return file.pick(pattern)
    except ChanlabError:
        return None


def _parts(chosen: Variable, arrays: list[Variable]) -> str | None:
    """REAL,IMAG, if `chosen` is one of two real variables named like that."""
    by_name = {v.name.lower(): v for v in arrays if v.shape == chosen.shape and not v.is_complex}
    for name, real in by_name.items():
        imag = by_name.get(_REAL_PART.sub(lambda m: "imag" if m[0] == "real" else "im", name))
        if imag not in (None, real) and chosen in (real, imag):
            return f"{real.name},{imag.name}"
    return None


def _draft_axes(
    shape: tuple[int, ...], is_complex: bool, matlab: bool, is_stack: bool
) -> list[str]:
    """A name for each axis whose length tells what it is, and `?` for the others."""
    names = ["_" if size == 1 else "?" for size in shape]
    if is_stack and shape[0] >= _FEWEST_IN_A_SERIES:
        names[0] = "sample"

    def unnamed() -> list[int]:
        return [axis for axis, name in enumerate(names) if name == "?"]

    def name_if_one(name: str, axes: list[int]) -> None:
        if len(axes) == 1:
            names[axes[0]] = name

    if not is_complex:
        name_if_one("complex", [axis for axis in unnamed() if shape[axis] == 2])
    name_if_one("symbol", [axis for axis in unnamed() if shape[axis] == 14])
    # Whole resource blocks, or the length of an FFT.
    bands = [
        axis
        for axis in unnamed()
        if shape[axis] % SUBCARRIERS_PER_RB == 0 or shape[axis] in _FFT_SIZES
    ]
    if len(bands) == 2 == len(unnamed()) and not matlab:
        bands = bands[1:]  # Python's habit is to put samples first
    name_if_one("subcarrier", bands)
    if "subcarrier" in names and "sample" not in names:
        name_if_one("sample", unnamed())
    return names
