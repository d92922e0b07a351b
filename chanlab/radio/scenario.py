"""A scenario: the grid, antennas, pilots, channels and SNRs that estimators are judged on."""

from abc import abstractmethod
from functools import lru_cache
from typing import Annotated, Any, Generic, Literal, Self

from pydantic import AfterValidator, Field, field_validator, model_validator

from chanlab.errors import InputError, TooLargeError
from chanlab.radio.channel_spec import ChannelSpec, ImportedChannel, SimulatedChannel
from chanlab.radio.grid_spec import MAX_SUBCARRIERS, Array, Ascending, Grid, Pilots
from chanlab.radio.impairments import Impairments
from chanlab.radio.layout import MAX_RB, SUBCARRIERS_PER_RB, LayoutT, PilotLayout
from chanlab.radio.spec import OneOrMore, Section, check_name, is_unset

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

    @property
    def has_truth(self) -> bool:
        """Whether the data holds true channels. If not, models are fitted and scored blind."""
        return True

    @abstractmethod
    def layout_for(self, shape: tuple[int, ...], scs_khz: float | None = None) -> LayoutT:
        """The layout that an observation of this shape was taken with."""


class Scenario(BaseScenario[PilotLayout]):
    """OFDM slots with pilots on a grid."""

    waveform: Literal["ofdm"] = "ofdm"
    grid: Grid
    antennas: Array = Array()
    pilots: Pilots = Pilots()
    channel: ChannelSpec
    impairments: Impairments | None = Field(default=None, exclude_if=is_unset)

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

    @model_validator(mode="after")
    def _impairments_fit(self) -> Self:
        if self.impairments:
            self.impairments.check_fits(self.grid.scs_khz)
        return self

    def layout(self, subcarriers: int | None = None, scs_khz: float | None = None) -> PilotLayout:
        """The pilots on this many subcarriers; by default the whole band at the first spacing."""
        return _layout(
            self.grid,
            self.antennas,
            self.pilots,
            subcarriers or self.grid.subcarriers,
            scs_khz or self.grid.scs_khz[0],
            self.impairments.prg_size if self.impairments else 0,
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

    @property
    def has_truth(self) -> bool:
        return not (isinstance(self.channel, ImportedChannel) and self.channel.noisy)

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
def _layout(
    grid: Grid, array: Array, pilots: Pilots, width: int, scs_khz: float, prg_size: int
) -> PilotLayout:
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
    layout = PilotLayout(
        subcarriers=width,
        symbols=grid.symbols,
        scs_khz=scs_khz,
        array_shape=(array.polarisations, array.columns, array.rows),
        pilot_symbols=pilots.symbols,
        pilot_subcarriers=positions,
        unused_subcarriers=tuple(sorted(unused)),
        scattered=_scattered(pilots, set(range(width)) - unused),
        cyclic_prefix_ns=grid.cyclic_prefix_ns,
    )
    return layout.with_precoder_groups(prg_size)


def _scattered(pilots: Pilots, used: set[int]) -> tuple[tuple[tuple[int, ...], ...], ...]:
    sent = tuple(
        tuple(tuple(k for k in row if k in used) for row in rows) for rows in pilots.positions
    )
    if not all(row for rows in sent for row in rows):
        raise InputError("pilots: each antenna needs a pilot in every pilot symbol")
    return sent if any(len(set(rows)) > 1 for rows in sent) else ()


AnyScenario = BaseScenario[Any]
