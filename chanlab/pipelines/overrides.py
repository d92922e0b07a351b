"""Settings that the user gives as KEY=VALUE, checked against the family's own."""

from collections.abc import Iterable, Mapping
from typing import Any

from pydantic import ValidationError

from chanlab.errors import InputError
from chanlab.estimators.base import Family
from chanlab.platform.trials import Settings
from chanlab.radio.plain_yaml import read_yaml
from chanlab.radio.spec import describe


def parse_assignments(texts: Iterable[str], form: str) -> dict[str, Any]:
    """Values are read as in a scenario file. `form` shows the user what is expected."""
    values = {}
    for text in texts:
        key, _, value = (part.strip() for part in text.partition("="))
        key = key.lower()
        if not key or not value:
            raise InputError(f"--set takes {form}, not {text!r}")
        if key in values:
            raise InputError(f"--set gives {key} twice: keep one")
        try:
            values[key] = read_yaml(value.encode(errors="replace"))
        except InputError:
            values[key] = value
    return values


def with_implied(
    family: Family, settings: Mapping[str, Any], changes: Mapping[str, Any]
) -> Mapping[str, Any]:
    """`changes` and the settings that follow from them, such as the sizes of a checkpoint."""
    complete = getattr(family, "with_implied", None)
    return complete(settings, changes) if complete else changes


def changed(family: Family, settings: Mapping[str, Any], changes: Mapping[str, Any]) -> Settings:
    """`settings` with `changes`, in the types that the family declares. Raises InputError."""
    keys = family.Settings.model_fields
    for key in changes:
        if key not in keys:
            raise InputError(
                f"{family.name} has no setting {key!r}; its settings are {', '.join(sorted(keys))}"
            )
    changes = with_implied(family, settings, changes)
    try:
        return family.Settings(**{**settings, **changes}).model_dump()
    except ValidationError as error:
        raise InputError(f"settings of {family.name}: {describe(error)}") from None
