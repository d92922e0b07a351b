"""The `grid`, `antennas` and `pilots` sections of an OFDM scenario."""

from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, Field, NonNegativeInt, model_validator

from chanlab.errors import InputError
from chanlab.radio.layout import MAX_ANTENNAS, MAX_RB, MAX_SLOTS, SUBCARRIERS_PER_RB
from chanlab.radio.ranges import parse_ranges
from chanlab.radio.spec import OneOrMore, Section, is_unset

MAX_SUBCARRIERS = MAX_RB * SUBCARRIERS_PER_RB
# A prefix given in microseconds is at most this share of the symbol; no real one is so short.
_SHORTEST_PREFIX_SHARE = 1e-3


def _ascending(values: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(sorted(set(values)))


def _with_ranges(given: Any) -> Any:
    """An item such as `0-5` stands for its indices."""
    items = given if isinstance(given, list | tuple) else [given]
    ranges = [item for item in items if _is_range(item)]
    others = [item for item in items if not _is_range(item)]
    return [*parse_ranges(",".join(ranges)), *others]


def _is_range(item: Any) -> bool:
    return isinstance(item, str) and "-" in item[1:]  # a leading hyphen is a minus sign


def check_spacing(scs_khz: float) -> float:
    """Raise InputError for a spacing that cannot be in kHz."""
    if not 0.1 <= scs_khz <= 10_000:
        raise InputError(
            f"a subcarrier spacing of {scs_khz:g} is outside 0.1 to 10000: the unit is kHz, so "
            "30000 Hz is 30"
        )
    return scs_khz


def check_prefix(cyclic_prefix_ns: float, scs_khz: float) -> None:
    """Raise InputError for a prefix that is longer than the symbol, or cannot be in ns."""
    symbol_ns = 1e6 / scs_khz
    shortest_ns = _SHORTEST_PREFIX_SHARE * symbol_ns
    if not shortest_ns < cyclic_prefix_ns <= symbol_ns:
        raise InputError(
            f"cyclic_prefix_ns is {cyclic_prefix_ns:g}; at {scs_khz:g} kHz it must be above "
            f"{shortest_ns:.4g} and at most the symbol length, {symbol_ns:.0f}: the unit is "
            "nanoseconds, so 0.8 us is 800"
        )


Ascending = AfterValidator(_ascending)
Indices = Annotated[tuple[NonNegativeInt, ...], OneOrMore, Ascending]
RbCounts = Annotated[tuple[Annotated[int, Field(ge=1, le=MAX_RB)], ...], OneOrMore, Ascending]
SpacingKhz = Annotated[float, AfterValidator(check_spacing)]


class Grid(Section):
    """The `grid` section: one trajectory is `slots` slots of `symbols` x `subcarriers`."""

    subcarriers: int = Field(ge=1, le=MAX_SUBCARRIERS)
    symbols: int = Field(default=14, ge=1, le=256)
    slots: int = Field(default=1, ge=1, le=MAX_SLOTS)
    scs_khz: Annotated[tuple[SpacingKhz, ...], OneOrMore, Ascending, Field(min_length=1)] = (30.0,)
    cyclic_prefix_ns: float | None = Field(default=None, exclude_if=is_unset)  # None is NR's
    unused_subcarriers: Annotated[Indices, BeforeValidator(_with_ranges)] = ()
    # Narrower allocations, cut from the start of the band. Empty means the whole band.
    train_rb: RbCounts = ()
    test_rb: RbCounts = ()

    @model_validator(mode="after")
    def _inside_the_band(self) -> Self:
        if max(self.unused_subcarriers, default=0) >= self.subcarriers:
            raise ValueError(f"unused_subcarriers must be below {self.subcarriers}")
        widest = max(self.train_rb + self.test_rb, default=0)
        if widest * SUBCARRIERS_PER_RB > self.subcarriers:
            raise ValueError(f"{widest} RB do not fit into {self.subcarriers} subcarriers")
        return self

    @model_validator(mode="after")
    def _prefix_fits_the_symbol(self) -> Self:
        if self.cyclic_prefix_ns is None:
            return self
        if len(self.scs_khz) > 1:
            raise ValueError("cyclic_prefix_ns belongs to one subcarrier spacing: give one scs_khz")
        check_prefix(self.cyclic_prefix_ns, self.scs_khz[0])
        return self


class Array(Section):
    """The `antennas` section: a planar array, whose antennas are numbered with the row fastest."""

    polarisations: int = Field(default=1, ge=1, le=2)
    columns: int = Field(default=1, ge=1)
    rows: int = Field(default=1, ge=1)

    @model_validator(mode="after")
    def _within_limit(self) -> Self:
        if self.count > MAX_ANTENNAS:
            raise ValueError(f"{self.count} antennas are past the limit of {MAX_ANTENNAS}")
        return self

    @property
    def count(self) -> int:
        return self.polarisations * self.columns * self.rows


class Pilots(Section):
    """Antenna p has pilots where (subcarrier - p * antenna_shift) % period is in `offsets`.

    Any other pattern is spelt out in `positions`, [antenna][pilot symbol][subcarrier], with one
    entry for all antennas or one for each. It replaces period, offsets and shift.
    """

    symbols: Annotated[Indices, Field(min_length=1)] = (2, 11)
    period: int = Field(default=SUBCARRIERS_PER_RB, ge=1, le=MAX_SUBCARRIERS)
    offsets: Annotated[Indices, Field(min_length=1)] = (0, 1, 6, 7)
    antenna_shift: NonNegativeInt = 0
    positions: tuple[tuple[Indices, ...], ...] = ()

    @model_validator(mode="after")
    def _inside_the_period(self) -> Self:
        if self.offsets[-1] >= self.period:
            raise ValueError(f"offset {self.offsets[-1]} must be below the period, {self.period}")
        if any(len(rows) != len(self.symbols) for rows in self.positions):
            raise ValueError("positions needs one list of subcarriers for each pilot symbol")
        return self

    def subcarriers(self, antenna: int, width: int) -> list[int]:
        """This antenna's subcarriers below `width` that hold a pilot in any symbol, ascending."""
        if self.positions:
            rows = self.positions[antenna % len(self.positions)]
            return sorted({k for row in rows for k in row if k < width})
        offsets = {(offset + antenna * self.antenna_shift) % self.period for offset in self.offsets}
        return [k for k in range(width) if k % self.period in offsets]
