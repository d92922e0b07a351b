"""YAML as people write and save it, read into dicts, lists, numbers and text.

PyYAML's own rules would read 1e-7 as text, 010 as eight, `no` as false and 1:30 as ninety, and
would let the second of two equal keys win in silence.
"""

import codecs
import re
from collections.abc import Iterator
from typing import Any

import yaml

from chanlab.errors import InputError, TooLargeError

MAX_DEPTH = 20
_TEXT_KEYS = ("name", "description")  # whose values stay text even if they look like numbers
_INTEGER = re.compile(r"[-+]?[0-9]{1,18}")
_DECIMAL = re.compile(r"[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose mark it starts with
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_PARSER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)  # the faster one, where it is installed


def read_yaml(content: bytes) -> Any:
    """The one document in `content`, with its keys in lower case; None if it is empty.

    Raises:
        InputError: With the line, for bad syntax or encoding, an alias, a tag or a repeated key.
    """
    text = _decode(content)
    try:
        events = yaml.parse(text, _PARSER)
        values = [_value(event, events, 0) for event in events if isinstance(event, yaml.NodeEvent)]
    except yaml.MarkedYAMLError as error:
        raise InputError(_syntax_message(error, text)) from None
    except (yaml.YAMLError, UnicodeError) as error:
        raise InputError(f"not valid YAML: {str(error).splitlines()[0]}") from None
    documents = [value for value in values if value is not None]
    if len(documents) > 1:
        raise InputError("there are several documents, divided by '---': keep one in a file")
    return documents[0] if documents else None


def _encoding(content: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    if 0 in content[:2]:  # UTF-16 without a mark, whose first character is ASCII
        return "utf-16-be" if content[0] == 0 else "utf-16-le"
    return "utf-8"


def _decode(content: bytes) -> str:
    encoding = _encoding(content)
    try:
        return content.decode(encoding).lstrip("\ufeff").rstrip("\x1a\0")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"line {line} is not {encoding.upper()} text (byte 0x{content[error.start]:02x}): "
            "save the file as UTF-8"
        ) from None


def _value(event: yaml.Event, rest: Iterator[yaml.Event], depth: int, key: str = "") -> Any:
    """The value that starts with `event`. It takes from `rest` the events that belong to it."""
    if isinstance(event, yaml.AliasEvent):
        raise InputError(
            f"{_line(event)}: the alias *{event.anchor} is not supported: write it out"
        )
    if tag := getattr(event, "tag", None):
        raise InputError(f"{_line(event)}: the tag {tag[:60]} is not supported: remove it")
    if isinstance(event, yaml.ScalarEvent):
        return event.value.strip() if key in _TEXT_KEYS else _scalar(event.value.strip())
    if depth >= MAX_DEPTH:
        raise TooLargeError(f"{_line(event)}: nesting is past the limit of {MAX_DEPTH} levels")
    if isinstance(event, yaml.SequenceStartEvent):
        return [_value(item, rest, depth + 1) for item in _members(rest)]
    mapping: dict[str, Any] = {}
    for item in _members(rest):
        if not isinstance(item, yaml.ScalarEvent):
            raise InputError(f"{_line(item)}: a key must be a plain name")
        name = item.value.strip().lower()
        if name in mapping:
            raise InputError(f"{_line(item)}: the key {name[:60]!r} is given twice: keep one")
        mapping[name] = _value(next(rest), rest, depth + 1, name)
    return mapping


def _members(events: Iterator[yaml.Event]) -> Iterator[yaml.Event]:
    while not isinstance(event := next(events), yaml.CollectionEndEvent):
        yield event


def _scalar(text: str) -> int | float | str | None:
    """Yes and no stay text, for the key that takes them to interpret."""
    number = text.replace("\N{MINUS SIGN}", "-")
    if _INTEGER.fullmatch(number):
        return int(number)
    if _DECIMAL.fullmatch(number):
        return float(number)
    return None if text.lower() in ("", "~", "null") else text


def _line(event: yaml.Event) -> str:
    return f"line {event.start_mark.line + 1}" if event.start_mark else "the file"


def _syntax_message(error: yaml.MarkedYAMLError, text: str) -> str:
    index = error.problem_mark.line if error.problem_mark else 0
    lines = text.splitlines()[max(index - 1, 0) : index + 1]  # a fault often shows a line late
    problem = " ".join(filter(None, [error.problem, error.context]))
    if any(line.lstrip(" ").startswith("\t") for line in lines):
        problem = "indent with spaces, not with tabs"
    elif any("\N{NO-BREAK SPACE}" in line for line in lines):
        problem += "; replace the no-break spaces on this line or the one before by plain ones"
    elif any(line.startswith("```") for line in lines):
        problem = "remove the ``` lines around the text"
    return f"line {index + 1} is not valid YAML: {problem}"
