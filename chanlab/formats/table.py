"""Rows of cells as variables: which rows are headings, and which columns hold the channel."""

import re
from collections import Counter
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chanlab.errors import InputError
from chanlab.formats.cells import MISSING, filled_width, has_imaginary, is_number, to_number
from chanlab.formats.headings import (
    choose_headings,
    is_units,
    numerical_order,
    reordered_note,
    stem,
)
from chanlab.formats.variable import Variable, labels, numeric

Row = tuple[int, list[str]]  # the line number, and the cells

_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_EVEN_STEPS_SHARE = 0.75  # of the steps along an axis; the others may be gaps, as at DC


def first_data_row(head: list[Row]) -> int:
    """The index of the first row of values. Titles, comments, headings and units come before it.

    Raises:
        InputError: If there is none among these rows.
    """
    rows = [cells for _, cells in head]
    for index, cells in enumerate(rows):
        below = rows[index + 1 :]
        filled = [cell for cell in cells if cell]
        gaps = sum(cell.lower() in MISSING for cell in filled)
        has_values = any(map(is_number, filled)) or gaps > len(filled) / 2
        is_comment = cells[0].startswith(("#", "%")) and cells[0].lower() not in MISSING
        if not has_values or is_comment or _counts_columns(cells, below):
            continue
        if below and _is_axis(filled, below[0]):
            continue
        if index > 0 and is_units(cells):
            continue
        return index
    raise InputError("it is text, but no row of numbers comes in its first 20 lines")


def _counts_columns(cells: list[str], below: list[list[str]]) -> bool:
    """Whether a row holds the headings 0, 1, 2 and so on, as pandas writes them."""
    filled = [cell for cell in cells if cell]
    if filled != [str(number) for number in range(len(filled))]:
        return False
    if not cells[0]:  # the empty corner above pandas' index
        return True
    # Without that corner, only the other rows can tell such headings from data.
    has_whole_numbers = any(cell.isdigit() for row in below for cell in row[1:])
    return len(filled) > 2 and not has_whole_numbers


def _is_axis(cells: list[str], below: list[str]) -> bool:
    """Whether a row names subcarriers by index or frequency, which the row below does not."""

    def steps(row: list[str]) -> NDArray[Any]:
        return np.diff([to_number(cell).real for cell in row if is_number(cell)])

    def even(row: list[str]) -> bool:
        between = steps(row)
        if len(between) <= 2:
            return False
        is_usual = np.isclose(between, np.median(between), rtol=1e-9, atol=0)
        return bool(is_usual.mean() >= _EVEN_STEPS_SHARE)

    if has_imaginary(cells) or len(steps(cells)) < 2:
        return False
    if not (steps(cells) > 0).all():
        return bool((steps(cells) < 0).all()) and even(cells) and not even(below)
    return not even(below) and (has_imaginary(below) or even(cells))


@dataclass
class Table:
    """Make one with `after`, give each row of values to `parse`, and then ask for `variables`."""

    names: list[str]  # of all columns
    numbers: list[int]  # the columns that hold numbers
    words: dict[int, list[str]]  # the cells of the other columns
    headed: bool  # whether the file has a row of headings
    least_width: int  # of a row; the empty cells after that may be left off
    is_complex: bool = False
    # For each decimal mark, where it was first seen; and whether it could only be one.
    marks: dict[str, str] = field(default_factory=dict)
    surely_decimal: bool = False

    @classmethod
    def after(cls, above: list[Row], rows: list[Row]) -> "Table":
        """The columns, from the rows `above` the values and from the first `rows` of values."""
        data = [cells for _, cells in rows]
        heading = choose_headings([cells for _, cells in above], data)
        least_width = max(map(filled_width, data))
        width = max(least_width, len(heading))
        given = [name.lstrip("#% ") for name in heading] + [""] * (width - len(heading))
        counts = Counter(given)
        distinct = [name if counts[name] == 1 else "" for name in given]
        filled = [[cell for row in data for cell in row[c : c + 1] if cell] for c in range(width)]
        # One number makes a column numeric, so that a mistyped cell is an error, not a label.
        numbers = {c for c in range(width) if any(map(is_number, filled[c]))}
        # A column of gaps keeps its place among the subcarriers. A spacer or a remark does not.
        series = {stem(distinct[c]) for c in numbers if distinct[c]}
        for column, cells in enumerate(filled):
            only_gaps = all(cell.lower() in MISSING for cell in cells)
            belongs = stem(distinct[column]) in series if distinct[column] else bool(cells)
            if only_gaps and belongs:
                numbers.add(column)
        words: dict[int, list[str]] = {c: [] for c in range(width) if c not in numbers}
        names = [name or f"column{c + 1}" for c, name in enumerate(distinct)]
        return cls(names, sorted(numbers), words, bool(heading), least_width)

    def parse(self, line: int, cells: list[str]) -> NDArray[Any]:
        """One row's numbers, complex [numeric column]. Its words are kept here.

        Raises:
            InputError: If the row has another width than the rest, or a number is mistyped.
        """
        if len(cells) < self.least_width or any(cells[len(self.names) :]):
            raise InputError(
                f"line {line} has {filled_width(cells)} values where others have "
                f"{self.least_width}: is the file cut short, or is this line not data?"
            )
        cells = cells + [""] * (len(self.names) - len(cells))
        for column, words in self.words.items():
            words.append(cells[column])
        chosen = [cells[column] for column in self.numbers]
        try:
            values = np.array(list(map(to_number, chosen)))
        except ValueError:
            bad = next(c for c in chosen if not is_number(c) and c.lower() not in MISSING)
            raise InputError(
                f"line {line}: {bad[:40]!r} is not a number such as 1.5, 1,5, 2e-3 or 1+2i"
            ) from None
        text = " ".join(chosen)
        self.is_complex = self.is_complex or has_imaginary(chosen)
        for mark in ".,":
            if mark in text and mark not in self.marks:
                cell = next(cell for cell in chosen if mark in cell)
                self.marks[mark] = f"{cell!r} in line {line}"
        self.surely_decimal = self.surely_decimal or any(
            "," in cell and not _THOUSANDS.fullmatch(cell) for cell in chosen
        )
        return values

    def variables(self, values: NDArray[Any]) -> list[Variable]:
        """Each column by its heading, and `table`, from the parsed rows [row, numeric column].

        Raises:
            InputError: If a mark may separate thousands, or the last row holds totals.
        """
        if len(self.marks) > 1 or ("," in self.marks and not self.surely_decimal):
            raise InputError(
                f"a mark in {' and '.join(self.marks.values())} may separate thousands or "
                "decimals: save the numbers without thousands separators"
            )
        values = values if self.is_complex else values.real
        odd = self._odd_columns(values)
        columns = [
            _array(self.names[column], values[:, place].real if place in odd else values[:, place])
            for place, column in enumerate(self.numbers)
        ]
        texts = [
            labels(self.names[column], (len(words),), partial(np.array, words))
            for column, words in self.words.items()
        ]
        singles = [replace(variable, listed=False) for variable in columns + texts]
        return [*singles, self._whole(values, odd)]

    def _odd_columns(self, values: NDArray[Any]) -> list[int]:
        """Those that seem to hold a time, a level or an index: real, and headed like no other."""
        stems = [re.sub(r"[-+.\d]+", "", self.names[column]) for column in self.numbers]
        counts = Counter(stems)
        odd = [place for place, stem in enumerate(stems) if counts[stem] == 1]
        if self.is_complex:
            return [place for place in odd if not values[:, place].imag.any()]
        return odd if len(odd) < len(stems) / 2 else []

    def _whole(self, values: NDArray[Any], odd: list[int]) -> Variable:
        """The variable `table`: the columns that hold the channel, with notes on how it is read."""
        names = [self.names[column] for column in self.numbers]
        start, stop, notes = self._channel_columns(values, odd)
        values = values[:, start:stop]
        ambiguous = [place for place in odd if start <= place < stop]
        if self.is_complex and not self.headed and len(values) > 2:
            real = values.real.any(axis=0) & ~values.imag.any(axis=0)
            ambiguous = (start + np.flatnonzero(real)).tolist()
        if ambiguous:
            listing = _list([names[place] for place in ambiguous])
            notes.append(f"columns unlike the others are read as channel values too: {listing}")
        if len(values) > 2 and values[-1].any() and _is_total(values):
            raise InputError("its last row is the sum of the others: remove that row")
        if is_number(names[-1]):
            first = ", ".join([name for name in names if is_number(name)][:3])
            notes.append(f"the first row, {first}, ..., is taken for headings")
        whole = _array("table", values)
        order = numerical_order(names[start:stop])
        if order != sorted(order):
            notes.append(reordered_note([names[start + place] for place in order]))
            whole = numeric("table", values.shape, values.dtype, lambda: values[:, order])
        if worded := [column for column, words in self.words.items() if any(words)]:
            listing = _list([self.names[column] for column in worded])
            notes.append(f"columns without numbers are left out: {listing}")
        return replace(whole, notes=tuple(notes))

    def _channel_columns(self, values: NDArray[Any], odd: list[int]) -> tuple[int, int, list[str]]:
        """Where they start and stop among the numeric columns, and notes on those left out."""
        names = [self.names[column] for column in self.numbers]
        notes = []
        start = 0
        stop = len(names)
        stems = [re.sub(r"\d+", "", name) for name in self.names]
        counts_rows = len(values) > 2 and bool((np.diff(values[:, 0]) == 1).all())
        if counts_rows and self.headed and stop > 1 and stems.count(stems[0]) == 1:
            start = 1
            notes.append(f"the column {names[0]!r} counts the rows and is left out")
        # Beside complex columns, a real one at either end is surely no channel.
        inside = [place for place in range(start, stop) if place not in odd]
        if self.is_complex and inside:
            if outside := names[start : inside[0]] + names[inside[-1] + 1 :]:
                notes.append(f"real columns beside the complex ones are left out: {_list(outside)}")
            start = inside[0]
            stop = inside[-1] + 1
        return start, stop, notes


def _list(names: list[str]) -> str:
    return ", ".join(map(repr, names[:12]))


def _is_total(values: NDArray[Any]) -> bool:
    """Whether the last row is the sum of the others."""
    total = values[:-1].sum(axis=0)
    return values.shape[1] > 2 and np.allclose(values[-1], total, rtol=1e-6, atol=0)


def _array(name: str, values: NDArray[Any]) -> Variable:
    return numeric(name, values.shape, values.dtype, lambda: values)
