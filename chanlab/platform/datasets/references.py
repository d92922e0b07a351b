"""NAME@VERSION, or NAME for the latest version."""

from collections.abc import Sequence

from chanlab.errors import InputError, NotFoundError
from chanlab.radio.spec import check_name

_MAX_DIGITS = 9  # so that the number fits the catalog's 32-bit column


def parse_reference(reference: str) -> tuple[str, int | None]:
    """The name, and the number if there is one. Raises InputError if either is malformed."""
    name, at, number = reference.partition("@")
    if not at:
        return check_name(name), None
    if not (number.isascii() and number.isdigit() and len(number) <= _MAX_DIGITS):
        raise InputError(f"{reference[:80]!r}: the version after '@' must be a whole number")
    return check_name(name), int(number)


def choose_version(name: str, number: int | None, numbers: Sequence[int]) -> int:
    """`number`, or the latest if it is None. Raises NotFoundError if it is not in `numbers`."""
    if number is None:
        return max(numbers)
    if number not in numbers:
        raise NotFoundError(
            f"{name} has no version {number}; it has {', '.join(map(str, numbers))}"
        )
    return number
