"""Errors that are shown to the user as one message, without a traceback."""

from collections.abc import Iterable
from difflib import get_close_matches


class ChanlabError(Exception):
    """Something that the user can put right. The message says what and how."""


class InputError(ChanlabError, ValueError):
    """A value, file or request is wrong."""


class TooLargeError(InputError):
    """The input is past one of the documented limits."""


class NotFoundError(ChanlabError, LookupError):
    """A scenario, dataset, family or model does not exist."""


def suggest(name: str, known: Iterable[str]) -> str:
    """End a message about an unknown name: the nearest known one, or else all of them."""
    names = sorted(known)
    if close := get_close_matches(name.lower(), names, n=1):
        return f"did you mean {close[0]!r}?"
    if not names:
        return "there are none yet"
    return f"choose from {', '.join(names)}"
