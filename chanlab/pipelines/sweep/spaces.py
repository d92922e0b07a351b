"""Each family's search space, after `--space` and `--set`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from chanlab.errors import InputError, TooLargeError
from chanlab.estimators.base import Family
from chanlab.estimators.space import Choice, FloatRange, IntRange, Value
from chanlab.pipelines.overrides import changed, parse_assignments, with_implied
from chanlab.platform.trials import Settings, Space
from chanlab.radio.plain_yaml import read_yaml
from chanlab.radio.scenario import AnyScenario
from chanlab.radio.spec import Section, describe

_MAX_BYTES = 2**20

Range = Choice | IntRange | FloatRange


class _Bounds(Section):
    min: int | float
    max: int | float
    log: bool = False


def choose_spaces(
    scenario: AnyScenario, families: Sequence[Family], settings: Sequence[str], file: str | None
) -> dict[str, Space]:
    """By the family's name. `settings` are FAMILY.KEY=VALUE, and win over the file."""
    wishes = _read_file(Path(file).expanduser()) if file else {}
    for key, value in parse_assignments(settings, "FAMILY.KEY=VALUE").items():
        name, dot, setting = key.partition(".")
        if not dot:
            raise InputError(f"--set takes FAMILY.KEY=VALUE: which family's {key!r} is meant?")
        wishes.setdefault(name, {})[setting] = value
    names = [family.name for family in families]
    for name in wishes:
        if name not in names:
            raise InputError(f"{name!r} is not in this sweep, which has {', '.join(names)}")
    return {
        family.name: _space(family, scenario, wishes.get(family.name, {})) for family in families
    }


def _read_file(path: Path) -> dict[str, dict[str, Any]]:
    """What a --space file wishes for each setting, by family."""
    try:
        with path.open("rb") as file:
            content = file.read(_MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read the search space {path}: {error.strerror}") from None
    if len(content) > _MAX_BYTES:
        raise TooLargeError(f"{path.name}: a search space may be at most 1 MiB")
    try:
        fields = read_yaml(content)
    except InputError as error:
        raise type(error)(f"{path.name}: {error}") from None
    if not isinstance(fields, dict) or not all(isinstance(f, dict) for f in fields.values()):
        raise InputError(
            f"{path.name}: expected settings under each family's name, such as "
            "'graphnet: {width: [16, 32]}'"
        )
    return fields


def _space(family: Family, scenario: AnyScenario, wishes: dict[str, Any]) -> Space:
    """A wish is a value, a list of choices, or a range with the keys min, max and log."""
    own = Space.of(family, scenario)
    fixed = {key: wish for key, wish in wishes.items() if not isinstance(wish, list | dict)}
    first_guess = changed(family, own.first_guess, fixed)
    settled = with_implied(family, own.first_guess, fixed)
    ranges = {key: part for key, part in own.ranges.items() if key not in settled}
    for key, wish in wishes.items():
        if key not in fixed:
            ranges[key] = _range(family, first_guess, key, wish)
    for key, part in ranges.items():
        first_guess[key] = _nearest(first_guess[key], part)
    return Space(ranges, first_guess)


def _range(family: Family, first_guess: Settings, key: str, wish: Any) -> Range:
    """The range that a list or a mapping asks for. The family checks each value that it names."""

    def checked(value: Any) -> Any:
        return changed(family, first_guess, {key: value})[key]

    where = f"the range of {family.name}.{key}"
    if isinstance(wish, list):
        if not wish:
            raise InputError(f"{where} is an empty list")
        return Choice(tuple(dict.fromkeys(map(checked, wish))))
    try:
        bounds = _Bounds.model_validate(wish)
    except ValidationError as error:
        raise InputError(f"{where}: {describe(error)}") from None
    low = checked(bounds.min)
    high = checked(bounds.max)
    kind = family.Settings.model_fields[key].annotation
    if kind not in (int, float):
        raise InputError(f"{where} must be a list of choices")
    if low > high:
        raise InputError(f"{where} has its min above its max")
    if bounds.log and low <= 0:
        raise InputError(f"{where} has log, so its min must be above 0")
    return IntRange(low, high, bounds.log) if kind is int else FloatRange(low, high, bounds.log)


def _nearest(value: Any, part: Range) -> Value:
    """The value of the range that is closest to `value`."""
    if value in part:
        return value
    if not isinstance(part, Choice):
        return min(max(value, part.low), part.high)
    if isinstance(value, str):
        return part.options[0]
    return min(part.options, key=lambda option: abs(option - value))
