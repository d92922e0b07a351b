"""Search spaces as plain data, so that a family needs no search library.

`value in range` tells whether a sweep could draw that value.
"""

from dataclasses import dataclass

Value = bool | int | float | str


@dataclass(frozen=True)
class Choice:
    """A setting that takes one of a few values, as in `Choice((16, 32, 64))`.

    Attributes:
        options: The values. A sweep assumes no order among them.
    """

    options: tuple[Value, ...]

    def __contains__(self, value: object) -> bool:
        return value in self.options


@dataclass(frozen=True)
class IntRange:
    """A setting that takes any whole number of a range.

    Attributes:
        low: The smallest value.
        high: The largest value, which is included.
        log: Whether values are drawn evenly in their logarithm. `low` must then be at least 1.
    """

    low: int
    high: int
    log: bool = False

    def __contains__(self, value: object) -> bool:
        return isinstance(value, int) and self.low <= value <= self.high


@dataclass(frozen=True)
class FloatRange:
    """A setting that takes any real number of a range, in the setting's own unit.

    Attributes:
        low: The smallest value.
        high: The largest value, which is included.
        log: Whether values are drawn evenly in their logarithm. `low` must then be above 0.
    """

    low: float
    high: float
    log: bool = False

    def __contains__(self, value: object) -> bool:
        return isinstance(value, int | float) and self.low <= value <= self.high


# The range of each setting that a sweep varies, by the setting's name.
SearchSpace = dict[str, Choice | IntRange | FloatRange]
