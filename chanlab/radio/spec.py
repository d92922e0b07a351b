"""Building blocks of scenario files: strict sections, names and random draws."""

import re
from collections.abc import Sequence
from typing import Annotated, Any, Self, TypeVar

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError, model_validator

from chanlab.errors import InputError, suggest
from chanlab.radio.arrays import Real

T = TypeVar("T")

# Names reach file paths, MLflow filters and HTTP headers, so they are kept plain.
_NAME = re.compile(r"[a-z0-9][a-z0-9_-]{0,63}")
_SHORTEST_NS = 0.01  # 3 mm of path, which no receiver resolves


def check_nanoseconds(value: float) -> float:
    """Raise ValueError for a time so short that it must have been given in seconds."""
    if 0 < abs(value) < _SHORTEST_NS:
        raise ValueError(
            f"{value:g} is too small: the unit is nanoseconds, "
            f"so {value:g} seconds is written {value * 1e9:g}"
        )
    return value


def check_name(name: str) -> str:
    """A scenario's or dataset's name in lower case, which is how names are compared.

    Raises:
        InputError: Unless it has up to 64 letters, digits, '-' and '_'.
    """
    if not (name.isascii() and _NAME.fullmatch(name.lower())):
        raise InputError(
            f"{name[:80]!r} is not a valid name: use up to 64 letters, digits, '-' and '_', "
            "starting with a letter or digit"
        )
    return name.lower()


class Section(BaseModel):
    """A part of a scenario file. It is frozen, and refuses unknown keys, NaN and infinity."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given  # for pydantic to refuse, or for a subclass to expand
        for key in given:
            if key not in cls.model_fields:
                raise ValueError(f"unknown key {key!r}; {suggest(str(key), cls.model_fields)}")
        return given


def describe(error: ValidationError) -> str:
    """The first of pydantic's complaints as one line: key path, problem and value."""
    first = error.errors()[0]
    problem = first["msg"].removeprefix("Value error, ")
    if first["type"] != "value_error" and isinstance(first["input"], str | int | float):
        problem += f" (got {first['input']!r:.60})"
    if first["type"].endswith("_parsing") and re.search(r"\d ?[,:] ?-?\d", str(first["input"])):
        problem += "; write a list as [0, 10, 20], and decimals with a point"
    # The tags of unions are written <tag>; they and "choices" are no keys that the user wrote.
    keys = [str(key) for key in first["loc"] if key != "choices" and not str(key).startswith("<")]
    where = ".".join(keys)
    return f"{where}: {problem}" if where else problem


def is_unset(value: Any) -> bool:
    """For `exclude_if`: a newer key is dumped only if it is set, so older scenarios stay equal."""
    return value is None


def _as_list(given: Any) -> Any:
    return given if isinstance(given, list | tuple) else [given]


# Marks a tuple field that may be written as its one item.
OneOrMore = BeforeValidator(_as_list)
# Marks a choice among lower-case words that may be written in any case.
AnyCase = BeforeValidator(lambda given: given.lower() if isinstance(given, str) else given)


class Draw(Section):
    """A value drawn per trajectory: a number, a list to choose from, or uniform {min, max}."""

    choices: Annotated[tuple[float, ...], OneOrMore] = ()
    min: float | None = None
    max: float | None = None

    @model_validator(mode="before")
    @classmethod
    def _short_forms(cls, given: Any) -> Any:
        return given if isinstance(given, dict | Draw) else {"choices": given}

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        ends = [end for end in (self.min, self.max) if end is not None]
        ends_needed = 0 if self.choices else 2
        if len(ends) != ends_needed or ends != sorted(ends):
            raise ValueError("give a number, a list of numbers, or {min: a, max: b} with a <= b")
        return self

    @property
    def bounds(self) -> tuple[float, float]:
        """The least and the greatest value that can be drawn."""
        values = self.choices or [end for end in (self.min, self.max) if end is not None]
        return min(values), max(values)

    @property
    def largest_magnitude(self) -> float:
        return max(abs(end) for end in self.bounds)

    def quantile(self, shares: Real) -> Real:
        """Many draws at once: the values that `shares`, uniform on [0, 1), stand for."""
        if self.choices:
            return np.array(self.choices)[(shares * len(self.choices)).astype(int)]
        low, high = self.bounds
        return low + shares * (high - low)

    def sample(self, rng: np.random.Generator) -> float:
        """One draw. A single number takes nothing from `rng`."""
        if self.choices:
            return one_of(self.choices, rng)
        return rng.uniform(*self.bounds)


def one_of(choices: Sequence[T], rng: np.random.Generator) -> T:
    """What `rng.choice` gives, without the array that it makes first."""
    if len(choices) == 1:
        return choices[0]
    return choices[int(rng.integers(len(choices)))]
