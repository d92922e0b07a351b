"""CSV and its relatives, as NumPy, pandas, MATLAB and spreadsheets of any locale write them."""

import codecs
import csv
import re
import unicodedata
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import TextIO

import numpy as np

from chanlab.errors import TooLargeError
from chanlab.formats.cells import MISSING, is_number
from chanlab.formats.file_format import START_BYTES, FileFormat
from chanlab.formats.table import Row, Table, first_data_row
from chanlab.formats.variable import Scratch, Variable

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_DELIMITERS = "\t;|, "  # a comma may be a decimal mark beside any of those before it
_LINE_CHARACTERS = 2**25
_LOOKAHEAD = 20  # lines, from which the delimiter, the headings and the columns are told


def text_encoding(start: bytes) -> str | None:
    """How a file that begins like this is encoded, or None if it is not text."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    controls = len(re.findall(rb"[\x01-\x08\x0e-\x19]", start))
    if b"\0" not in start:
        return None if controls else "utf-8-sig"
    if controls > len(start) / 16:  # small 16-bit numbers have as many zero bytes as UTF-16
        return None
    # UTF-16 without a mark: most characters are ASCII, so nearly all high bytes are zero.
    for encoding, high in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if high.count(0) > 0.8 * len(high) and start.count(0) < 0.6 * len(start):
            return encoding
    return None


def read_text(path: Path, scratch: Scratch, resources: ExitStack) -> list[Variable]:
    """`table` has every column of numbers; each column is a variable too, by its heading."""
    with path.open("rb") as raw:
        encoding = text_encoding(raw.read(START_BYTES))
    # Numbers read the same in every code page, and labels only have to stay distinct.
    errors = "backslashreplace" if encoding == "utf-8-sig" else "strict"
    with path.open(encoding=encoding, errors=errors) as file:
        rows = _rows(_lines(file))
        head = list(islice(rows, _LOOKAHEAD))
        start = first_data_row(head)
        table = Table.after(head[:start], head[start:])
        pieces = (table.parse(*row).tobytes() for row in chain(head[start:], rows))
        values = scratch.spool(pieces).view(np.complex128).reshape(-1, len(table.numbers))
    return table.variables(values)


def _lines(file: TextIO) -> Iterator[tuple[int, str]]:
    """The lines that hold more than delimiters, each with its number, counted from 1."""
    for number, line in enumerate(iter(partial(file.readline, _LINE_CHARACTERS), ""), 1):
        if len(line) == _LINE_CHARACTERS:
            raise TooLargeError(f"line {number} is past the limit of 32 million characters")
        if not line.isascii():
            line = re.sub("[\u200b\ufeff]", "", unicodedata.normalize("NFKC", line))
        if line.strip(' \t\n\x1a,;|"'):
            yield number, line.rstrip("\n\x1a")


def _rows(lines: Iterator[tuple[int, str]]) -> Iterator[Row]:
    """The lines as cells. A first line such as Excel's `sep=;` names the delimiter."""
    head = list(islice(lines, _LOOKAHEAD))
    if head and (declared := re.fullmatch(r'"?sep=(.)"?\s*', head[0][1], re.IGNORECASE)):
        delimiter = declared[1]
        head = head[1:]
    else:
        delimiter = _delimiter([line for _, line in head[-3:]])
    for number, line in chain(head, lines):
        yield number, _cells(line, delimiter)


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":  # the spaces in `1 + 2i` separate nothing
        cells = re.sub(r"(?<=[\d.]) +([+-]) +", r"\1", line).split()
        is_missing = bool(cells) and cells[0].lower() in MISSING
        return cells if is_missing else " ".join(cells).lstrip("#% ").split()
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def _delimiter(lines: list[str]) -> str:
    """The one that gives the most numbers. `1,5;2,5` splits at commas too, but not as cleanly."""

    def merit(delimiter: str) -> tuple[float, bool]:
        cells = [cell for line in lines for cell in _cells(line, delimiter) if cell]
        numbers_share = 0.0
        if len(cells) > len(lines):  # it splits something
            numbers = sum(is_number(cell) or cell.lower() in MISSING for cell in cells)
            numbers_share = numbers / len(cells)
        return numbers_share, delimiter != " "

    return max(_DELIMITERS, key=merit)


def _is_text(path: Path, start: bytes) -> bool:
    return text_encoding(start) is not None


CSV = FileFormat("CSV", (".csv", ".tsv", ".txt"), read_text, test=_is_text)
