"""Names with numbers in them, and the rows of a table that hold names."""

import re
from collections import defaultdict

from chanlab.formats.cells import filled_width, is_number, to_number

_NUMBER = re.compile(r"[-+]?\d+(?:\.\d+)?")
_UNIT = re.compile(
    r"[\[(].*[\])]|[pnu\N{GREEK SMALL LETTER MU}mkMG]?(s|Hz|V|A|W|m)|dB\w*|rad|deg|sec|"
    r"(?i:a\.?u\.?|lin(ear)?|volts?|counts?|lsb|units?|none)|[-1%#\N{DEGREE SIGN}]"
)


def stem(name: str) -> str:
    """What the names of one series share: `RE0` and `re-12` give `re#`."""
    return "#" if is_number(name) else _NUMBER.sub("#", name.casefold())


def numerical_order(names: list[str]) -> list[int]:
    """Indices that put each series in ascending order, within the places that it has.

    A series whose names differ in several numbers is a grid, and stays as it is.
    """
    series = defaultdict(list)
    for place, name in enumerate(names):
        series[stem(name)].append(place)
    order = list(range(len(names)))
    for places in series.values():
        varying = _varying_numbers([names[place] for place in places])
        if len(varying) == 1:
            ranked = sorted(zip(varying[0], places, strict=True))
            for place, (_, source) in zip(places, ranked, strict=True):
                order[place] = source
    return order


def reordered_note(names: list[str]) -> str:
    """The note that tells a user in which order `names` are read."""
    return f"the names are out of numerical order, and are read as {', '.join(names[:3])}, ..."


def is_units(cells: list[str]) -> bool:
    """Whether a row holds units, such as `[s]` or `dB`, and nothing else."""
    filled = [cell for cell in cells if cell]
    return all(map(_UNIT.fullmatch, filled)) and not all(map(is_number, filled))


def choose_headings(above: list[list[str]], rows: list[list[str]]) -> list[str]:
    """Of the rows above the data, the one that names its columns; empty if none does.

    Titles are too short for that, and units or types repeat themselves.
    """
    width = max(map(filled_width, rows))
    cell_count = max(map(len, rows))

    def fits(cells: list[str]) -> bool:
        if filled_width(cells) == width:
            return True
        names = [cell for cell in cells[:width] if cell]
        if len(cells) < width or len(names) < max(2, width / 2):
            return False
        has_series = len(set(map(stem, names))) < len(set(names))
        return has_series or filled_width(cells) <= cell_count

    def merit(cells: list[str]) -> tuple[bool, int]:
        return not is_units(cells), len(set(cells) - {""})

    best = max(filter(fits, reversed(above)), key=merit, default=[])
    return best[: filled_width(best)]


def _varying_numbers(names: list[str]) -> list[list[float]]:
    """For each number in which the names of a series differ, its value in each name."""
    if all(map(is_number, names)):
        return [[to_number(name).real for name in names]]
    varying = []
    for texts in zip(*map(_NUMBER.findall, names), strict=False):
        values = [float(text) for text in texts]
        if all(text.startswith("-") for text in texts):  # a hyphen, as in sc-1, sc-2
            values = [-value for value in values]
        if len(set(values)) > 1:
            varying.append(values)
    return varying
