"""A scenario: the grid, antennas, pilots, channels and SNRs that estimators are judged on."""

from abc import abstractmethod
from functools import lru_cache
from itertools import compress
from typing import Annotated, Any, Generic, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    NonNegativeInt,
    field_validator,
    model_validator,
)

from chanlab.errors import InputError, TooLargeError
from chanlab.radio.channel_spec import ChannelSpec, SimulatedChannel
from chanlab.radio.layout import (
    MAX_ANTENNAS,
    MAX_RB,
    MAX_SLOTS,
    SUBCARRIERS_PER_RB,
    LayoutT,
    PilotLayout,
)
from chanlab.radio.ranges import parse_ranges
from chanlab.radio.spec import OneOrMore, Section, check_name

MAX_SUBCARRIERS = MAX_RB * SUBCARRIERS_PER_RB


def _ascending(values: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(sorted(set(values)))


def _with_ranges(given: Any) -> Any:
    """An item such as `0-5` stands for its indices."""
    items = given if isinstance(given, list | tuple) else [given]
    is_range = [isinstance(item, str) and "-" in item[1:] for item in items]
    ranges = parse_ranges(",".join(compress(items, is_range)))
    return [*ranges, *(item for item, taken in zip(items, is_range, strict=True) if not taken)]


def check_spacing(scs_khz: float) -> float:
    if not 0.1 <= scs_khz <= 10_000:
        raise InputError(
            f"a subcarrier spacing of {scs_khz:g} is outside 0.1 to 10000: the unit is kHz, so "
            "30000 Hz is 30"
        )
    return scs_khz


Ascending = AfterValidator(_ascending)
Indices = Annotated[tuple[NonNegativeInt, ...], OneOrMore, Ascending]
RbCounts = Annotated[tuple[Annotated[int, Field(ge=1, le=MAX_RB)], ...], OneOrMore, Ascending]
SpacingKhz = Annotated[float, AfterValidator(check_spacing)]
SnrDb = Annotated[float, Field(ge=-60, le=100)]


class BaseScenario(Section, Generic[LayoutT]):
    """What the platform needs of a scenario, whatever its waveform."""

    format: Literal[1] = 1
    name: Annotated[str, AfterValidator(check_name)]
    description: str = ""
    snr_db: Annotated[tuple[SnrDb, ...], OneOrMore, Ascending, Field(min_length=1, max_length=64)]
    trajectories: int = Field(default=1000, ge=1, le=100_000_000)
    seed: int = Field(default=0, ge=0, lt=2**32)

    @property
    @abstractmethod
    def training_layouts(self) -> tuple[LayoutT, ...]:
        """The layouts of training and validation, narrowest first."""

    @property
    def test_layouts(self) -> tuple[LayoutT, ...]:
        return self.training_layouts

    @property
    @abstractmethod
    def trajectory_shape(self) -> tuple[int, ...]:
        """The shape of one stored channel."""

    @property
    def unit_power(self) -> bool:
        """Whether each trajectory is scaled to unit power when it is read."""
        return False

    @property
    def simulated(self) -> bool:
        return True

    @abstractmethod
    def layout_for(self, shape: tuple[int, ...], scs_khz: float | None = None) -> LayoutT:
        """The layout that an observation of this shape was taken with."""


class Grid(Section):
    subcarriers: int = Field(ge=1, le=MAX_SUBCARRIERS)
    symbols: int = Field(default=14, ge=1, le=256)
    slots: int = Field(default=1, ge=1, le=MAX_SLOTS)
    scs_khz: Annotated[tuple[SpacingKhz, ...], OneOrMore, Ascending, Field(min_length=1)] = (30.0,)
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


class Array(Section):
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
        if self.positions:
            rows = self.positions[antenna % len(self.positions)]
            return sorted({k for row in rows for k in row if k < width})
        offsets = {(offset + antenna * self.antenna_shift) % self.period for offset in self.offsets}
        return [k for k in range(width) if k % self.period in offsets]


class Scenario(BaseScenario[PilotLayout]):
    """OFDM slots with pilots on a grid."""

    waveform: Literal["ofdm"] = "ofdm"
    grid: Grid
    antennas: Array = Array()
    pilots: Pilots = Pilots()
    channel: ChannelSpec

    @field_validator("antennas", mode="before")
    @classmethod
    def _a_number_is_a_linear_array(cls, given: Any) -> Any:
        return given if isinstance(given, dict | Array) else {"columns": given}

    @model_validator(mode="after")
    def _pilots_fit(self) -> Self:
        if self.pilots.symbols[-1] >= self.grid.symbols:
            raise ValueError(
                f"pilots.symbols: symbol {self.pilots.symbols[-1]} is outside a slot of "
                f"{self.grid.symbols} symbols (indices start at 0)"
            )
        if len(self.pilots.positions) not in (0, 1, self.antennas.count):
            raise ValueError("pilots.positions needs one entry, or one for each antenna")
        for width in self._widths(self.grid.train_rb) + self._widths(self.grid.test_rb):
            self.layout(width)
        return self

    @model_validator(mode="after")
    def _channel_fits(self) -> Self:
        if isinstance(self.channel, SimulatedChannel):
            self.channel.check_fits(self.grid.scs_khz)
        return self

    def layout(self, subcarriers: int | None = None, scs_khz: float | None = None) -> PilotLayout:
        """The pilots on this many subcarriers; by default the whole band at the first spacing."""
        return _layout(
            self.grid,
            self.antennas,
            self.pilots,
            subcarriers or self.grid.subcarriers,
            scs_khz or self.grid.scs_khz[0],
        )

    @property
    def training_layouts(self) -> tuple[PilotLayout, ...]:
        return self._layouts(self.grid.train_rb)

    @property
    def test_layouts(self) -> tuple[PilotLayout, ...]:
        return self._layouts(self.grid.test_rb or self.grid.train_rb)

    @property
    def trajectory_shape(self) -> tuple[int, ...]:
        return (self.grid.slots, self.antennas.count, self.grid.symbols, self.grid.subcarriers)

    @property
    def unit_power(self) -> bool:
        return self.channel.unit_power

    @property
    def simulated(self) -> bool:
        return self.channel.model != "imported"

    def layout_for(self, shape: tuple[int, ...], scs_khz: float | None = None) -> PilotLayout:
        if scs_khz is None and len(self.grid.scs_khz) > 1:
            spacings = " or ".join(f"{spacing:g}" for spacing in self.grid.scs_khz)
            raise InputError(
                f"{self.name} has several subcarrier spacings: give scs_khz, {spacings}"
            )
        whole = self.layout(scs_khz=scs_khz)
        pilot_symbols = len(whole.pilot_symbols)
        periodic = not (self.grid.unused_subcarriers or self.pilots.positions)
        if shape[2:-1] == (whole.antennas, whole.symbols) != (whole.antennas, pilot_symbols):
            raise InputError(
                f"the observation has shape {shape}, with all {whole.symbols} symbols: send the LS "
                f"estimates at the pilots, (batch, slot, {whole.antennas}, {pilot_symbols}, "
                f"{whole.pilot_index.shape[1]}), or give this received grid's settings as dmrs"
            )
        if shape[2:-1] == (whole.antennas, pilot_symbols) and periodic:
            periods, extra = divmod(shape[-1], len(self.pilots.offsets))
            width = periods * self.pilots.period
            other_band = shape[-1] != whole.pilot_index.shape[1]
            if other_band and width and not extra and width % SUBCARRIERS_PER_RB == 0:
                whole = self.layout(width, scs_khz)
        whole.channel_shape(shape)
        return whole

    def _widths(self, rb_counts: tuple[int, ...]) -> list[int]:
        return [rb * SUBCARRIERS_PER_RB for rb in rb_counts] or [self.grid.subcarriers]

    def _layouts(self, rb_counts: tuple[int, ...]) -> tuple[PilotLayout, ...]:
        widths = self._widths(rb_counts)
        return tuple(self.layout(width, scs) for width in widths for scs in self.grid.scs_khz)


@lru_cache(maxsize=128)
def _layout(grid: Grid, array: Array, pilots: Pilots, width: int, scs_khz: float) -> PilotLayout:
    if width > MAX_SUBCARRIERS:
        raise TooLargeError(f"{width // SUBCARRIERS_PER_RB} RB are past the limit of {MAX_RB}")
    unused = {k for k in grid.unused_subcarriers if k < width}
    positions = tuple(
        tuple(k for k in pilots.subcarriers(antenna, width) if k not in unused)
        for antenna in range(array.count)
    )
    counts = sorted({len(row) for row in positions})
    if len(counts) > 1 or counts == [0]:
        raise InputError(
            f"pilots: on {width} subcarriers the antennas get {' or '.join(map(str, counts))} "
            "pilots; each needs the same number, and at least one"
        )
    return PilotLayout(
        subcarriers=width,
        symbols=grid.symbols,
        scs_khz=scs_khz,
        array_shape=(array.polarisations, array.columns, array.rows),
        pilot_symbols=pilots.symbols,
        pilot_subcarriers=positions,
        unused_subcarriers=tuple(sorted(unused)),
        scattered=_scattered(pilots, set(range(width)) - unused),
    )


def _scattered(pilots: Pilots, used: set[int]) -> tuple[tuple[tuple[int, ...], ...], ...]:
    sent = tuple(
        tuple(tuple(k for k in row if k in used) for row in rows) for rows in pilots.positions
    )
    if not all(row for rows in sent for row in rows):
        raise InputError("pilots: each antenna needs a pilot in every pilot symbol")
    return sent if any(len(set(rows)) > 1 for rows in sent) else ()


AnyScenario = BaseScenario[Any]
