"""Raw I/Q files, as gNBs and software radios dump them: pairs of numbers, and no header."""

from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from chanlab.errors import InputError, suggest
from chanlab.formats.file_format import FileFormat
from chanlab.formats.variable import Scratch, Variable, numeric

# The type of each of a value's two parts.
RAW_TYPES = {"complex64": "<f4", "complex128": "<f8", "int16": "<i2", "int16-be": ">i2"}
# Suffixes that name the type, as UHD, GNU Radio and SigMF use them.
RAW_SUFFIXES = dict.fromkeys((".cf32", ".fc32", ".cfile"), "complex64")
RAW_SUFFIXES |= dict.fromkeys((".sc16", ".cs16", ".ci16"), "int16")


def check_raw_type(name: str) -> None:
    """Raise InputError unless `name` is one of RAW_TYPES."""
    if name not in RAW_TYPES:
        raise InputError(f"--raw {name[:40]!r} is no known type; {suggest(name, RAW_TYPES)}")


def raw_format(kind: str) -> FileFormat:
    """For one of RAW_TYPES. Nothing in such a file tells its format, so none is recognised."""
    return FileFormat(f"raw {kind}", (), partial(read_raw, kind))


def read_raw(kind: str, path: Path, scratch: Scratch, resources: ExitStack) -> list[Variable]:
    """One flat variable, `array`. `kind` is one of RAW_TYPES."""
    pair = np.dtype([("i", RAW_TYPES[kind]), ("q", RAW_TYPES[kind])])
    count, extra = divmod(path.stat().st_size, pair.itemsize)
    if extra:
        raise InputError(
            f"it ends {extra} bytes into a value of {pair.itemsize} bytes: it is cut short, has "
            f"a header, or is not {kind}"
        )
    variable = numeric("array", (count,), pair, lambda: np.asarray(np.memmap(path, pair, "r")))
    return [replace(variable, is_flat=True)]
