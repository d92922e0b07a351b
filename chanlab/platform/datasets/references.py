"""NAME@VERSION, or NAME for the latest version."""

from collections.abc import Sequence

from chanlab.errors import InputError, NotFoundError
from chanlab.radio.spec import check_name


def parse_reference(reference: str) -> tuple[str, int | None]:
    name, at, number = reference.partition("@")
    if at and not (number.isascii() and number.isdigit() and len(number) < 10):
        raise InputError(f"{reference[:80]!r}: the version after '@' must be a whole number")
    return check_name(name), int(number) if at else None


def choose_version(name: str, number: int | None, numbers: Sequence[int]) -> int:
    if number is not None and number not in numbers:
        raise NotFoundError(
            f"{name} has no version {number}; it has {', '.join(map(str, numbers))}"
        )
    return number or max(numbers)
