"""Sets of indices as people write them: `0-5,127,251-255`."""

import re
from collections.abc import Iterable

from chanlab.errors import InputError

_RANGE = re.compile(r"([0-9]{1,4})(?:-([0-9]{1,4}))?")
_MOST_RANGES = 2000


def parse_ranges(text: str) -> tuple[int, ...]:
    """The indices that `text` names, ascending and each once. A range includes both its ends.

    Raises:
        InputError: If a part is neither an index of up to four digits nor an ascending range.
    """
    if text.count("-") > _MOST_RANGES:
        raise InputError(f"{text.count('-')} ranges are past the limit of {_MOST_RANGES}")
    indices: set[int] = set()
    for part in filter(None, text.replace(" ", "").split(",")):
        match = _RANGE.fullmatch(part)
        if not match or int(match[1]) > int(match[2] or match[1]):
            raise InputError(f"{part!r} is not an index or a range: write it like 0-5,127,251-255")
        indices.update(range(int(match[1]), int(match[2] or match[1]) + 1))
    return tuple(sorted(indices))


def show_ranges(indices: Iterable[int], most: int | None = None) -> str:
    """Ascending indices as ranges; after `most` of them, an ellipsis."""
    runs: list[list[int]] = []
    for index in indices:
        if runs and runs[-1][1] == index - 1:
            runs[-1][1] = index
        else:
            runs.append([index, index])
    shown = [str(first) if first == last else f"{first}-{last}" for first, last in runs[:most]]
    text = ",".join(shown)
    return f"{text},..." if len(shown) < len(runs) else text
