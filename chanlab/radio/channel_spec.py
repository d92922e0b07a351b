"""The `channel` section of an OFDM scenario: which channel models there are."""

from functools import reduce
from operator import or_
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Annotated, Any, get_args

from pydantic import BeforeValidator, Discriminator, Tag

from chanlab.errors import suggest
from chanlab.radio.channels.base import Channel

# One line for each model. Its key `model` says by which names a scenario chooses it.
_MODELS = (
    "chanlab.radio.channels.tdl:TdlChannel",
    "chanlab.radio.channels.cdl:CdlChannel",
    "chanlab.radio.channels.cell:CellChannel",
    "chanlab.radio.channels.imported:ImportedChannel",
)
_DEFAULT_NAME = "tdl"

_CLASSES: list[type[Channel]] = [resolve_name(path) for path in _MODELS]
_CLASS_BY_NAME = {
    name: cls for cls in _CLASSES for name in get_args(cls.model_fields["model"].annotation)
}


def _name_in(section: Any) -> str:
    """The value of the key `model`, in a section as it was written or as it was parsed."""
    if isinstance(section, dict):
        return str(section.get("model", _DEFAULT_NAME)).lower()
    return getattr(section, "model", _DEFAULT_NAME)


def _check_name(section: Any) -> Any:
    name = _name_in(section)
    if name not in _CLASS_BY_NAME:
        raise ValueError(f"unknown model {name[:40]!r}; {suggest(name, _CLASS_BY_NAME)}")
    return section


def _tag(cls: type[Channel]) -> str:
    """In angle brackets, which `spec.describe` leaves out of a message."""
    return f"<{cls.__name__}>"


if TYPE_CHECKING:  # a type checker cannot follow a union that is built from a table
    ChannelSpec = Channel
else:
    ChannelSpec = Annotated[
        reduce(or_, [Annotated[cls, Tag(_tag(cls))] for cls in _CLASSES]),
        Discriminator(lambda section: _tag(_CLASS_BY_NAME[_name_in(section)])),
        BeforeValidator(_check_name),
    ]
