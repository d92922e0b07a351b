"""The letters IQDUMP01, the number of subcarriers as uint64, and then rows of complex64."""

from contextlib import ExitStack
from pathlib import Path

import numpy as np

from chanlab.formats.file_format import FileFormat
from chanlab.formats.variable import Scratch, Variable, numeric


def read_iqdump(path: Path, scratch: Scratch, resources: ExitStack) -> list[Variable]:
    subcarriers = int(np.fromfile(path, "<u8", count=1, offset=8)[0])
    rows = np.memmap(path, "<c8", "r", offset=16).reshape(-1, subcarriers)
    return [numeric("H", rows.shape, rows.dtype, lambda: rows)]


IQDUMP = FileFormat("IQ dump", (".iqd",), read_iqdump, signature=b"IQDUMP01")
