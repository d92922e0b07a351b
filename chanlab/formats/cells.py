"""The number in one cell of text: real or complex, in any locale's spelling."""

import re

_IMAGINARY = str.maketrans("iIJ\N{MINUS SIGN}\N{EN DASH}", "jjj--")
# What spreadsheets write for a formula that failed, in English, German, French and Spanish.
_FAILURES = ("n/a", "nv", "n/d", "div/0!", "value!", "wert!", "valeur!", "ref!", "num!", "name?")
MISSING = {"", "na", "n/a", "null", *(f"#{failure}" for failure in _FAILURES)}


def to_number(cell: str) -> complex:
    """The cell's value, which is NaN for one of `MISSING`.

    It takes decimal commas, and i or j for the imaginary unit.

    Raises:
        ValueError: If the cell holds no number.
    """
    if cell.startswith("(") and not re.search("[ijIJ]", cell):
        raise ValueError(cell)  # to a spreadsheet (1.5) is negative, and to Python it is not
    try:
        return complex(cell)
    except ValueError:
        if cell.lower() in MISSING:
            return complex("nan")
    # Spaces may stand around a sign, but those between digits could hide two numbers.
    text = re.sub(r"\s*([-+()]|[ij]$)\s*", r"\1", cell.lstrip("'").translate(_IMAGINARY))
    if not re.search(r"\d|nan|jnf", text.lower()):  # a heading `i` is not the square root of -1
        raise ValueError(cell)
    text = text.replace("jnf", "inf").replace("+-", "-").replace("*j", "j").replace(",", ".")
    return complex(text)


def is_number(cell: str) -> bool:
    """Whether the cell spells out a number. One that marks a missing value does not."""
    try:
        to_number(cell)
    except ValueError:
        return False
    return cell.lower() not in MISSING and cell.lower() != "j"


def filled_width(cells: list[str]) -> int:
    """How many cells a row has, without the empty ones at its end."""
    return max((place + 1 for place, cell in enumerate(cells) if cell), default=0)


def has_imaginary(cells: list[str]) -> bool:
    """Whether any of the cells is written with an imaginary part."""
    return bool(re.search(r"[\d.* ][ijIJ]\b", " ".join(cells)))
