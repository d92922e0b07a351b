"""A scenario: the grid, antennas, pilots, channels and SNRs that estimators are judged on."""

from abc import abstractmethod
from functools import lru_cache
from typing import Annotated, Any, Generic, Literal, Self

import numpy as np
from pydantic import AfterValidator, Field, field_validator, model_validator

from chanlab.errors import InputError, TooLargeError
from chanlab.radio.arrays import Complex, Conditions
from chanlab.radio.channel_spec import ChannelSpec
from chanlab.radio.channels.base import ChannelGrid, SimulatedChannel
from chanlab.radio.grid_spec import MAX_SUBCARRIERS, Array, Ascending, Grid, Pilots
from chanlab.radio.impairments import Impairments
from chanlab.radio.layout import MAX_RB, SUBCARRIERS_PER_RB, LayoutT, PilotLayout
from chanlab.radio.spec import OneOrMore, Section, check_name, is_unset

SnrDb = Annotated[float, Field(ge=-60, le=100)]


class BaseScenario(Section, Generic[LayoutT]):
    """What the platform needs of a scenario, whatever its waveform.

    Attributes:
        format: The version of the file format.
        snr_db: Where models are scored, ascending. Training draws uniformly between the ends.
        trajectories: How many channels a generated dataset has.
        seed: Decides the channels, the splits, and the noise and impairments of scoring.
    """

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
        """The layouts of the test split, which may include bands that no model was fitted on."""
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
        """Whether the channels come from a channel model, and not from a file or a server."""
        return True

    @property
    def has_truth(self) -> bool:
        """Whether the data holds true channels. If not, models are fitted and scored blind."""
        return True

    @abstractmethod
    def layout_for(self, shape: tuple[int, ...], scs_khz: float | None = None) -> LayoutT:
        """The layout that an observation of this shape was taken with.

        Args:
            shape: Of the observation's values. For OFDM, its number of pilots tells the RB count.
            scs_khz: The subcarrier spacing, which is needed if the scenario has several.

        Raises:
            InputError: If no layout of the scenario gives such an observation.
        """

    @abstractmethod
    def draw_channels(self, count: int, rng: np.random.Generator) -> tuple[Complex, Conditions]:
        """Run the channel model. Users call `chanlab.simulators.simulate`, which seeds it."""


class Scenario(BaseScenario[PilotLayout]):
    """OFDM slots with pilots on a grid. docs/scenarios.md describes each key.

    Get one from `load_scenario`. It is frozen, and `Scenario.model_validate` makes a changed one
    from the fields that `model_dump` gives.

    Attributes:
        grid: The subcarriers, symbols and slots of a trajectory.
        antennas: The array's polarisations, columns and rows.
        pilots: Where they lie in each slot.
        channel: The channel model with its keys; see `radio.channels`.
        impairments: Offsets and interference, which are added when channels are read.
    """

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
        """The layout of one slot.

        Args:
            subcarriers: The width of the allocation; by default the whole band.
            scs_khz: The subcarrier spacing; by default the scenario's lowest.

        Raises:
            InputError: If the antennas would get no pilots, or unequal numbers of them.
        """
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
        return isinstance(self.channel, SimulatedChannel)

    @property
    def has_truth(self) -> bool:
        return self.channel.has_truth

    def draw_channels(self, count: int, rng: np.random.Generator) -> tuple[Complex, Conditions]:
        assert isinstance(self.channel, SimulatedChannel)
        layouts = {spacing: self.layout(scs_khz=spacing) for spacing in self.grid.scs_khz}
        return self.channel.simulate(ChannelGrid(layouts, self.grid.slots), count, rng)

    def spacing_khz(self, given: float | None) -> float:
        """The spacing that a request gave, or else the scenario's only one.

        Raises:
            InputError: If none was given and the scenario has several.
        """
        if given is None and len(self.grid.scs_khz) > 1:
            spacings = " or ".join(f"{spacing:g}" for spacing in self.grid.scs_khz)
            raise InputError(
                f"{self.name} has several subcarrier spacings: give scs_khz, {spacings}"
            )
        return given or self.grid.scs_khz[0]

    def layout_for(self, shape: tuple[int, ...], scs_khz: float | None = None) -> PilotLayout:
        layout = self.layout(scs_khz=self.spacing_khz(scs_khz))
        pilots_shape = (layout.antennas, len(layout.pilot_symbols))
        grid_shape = (layout.antennas, layout.symbols)
        if shape[2:-1] == pilots_shape:
            if shape[-1] != layout.pilot_index.shape[1]:
                layout = self.layout(self._width_with(shape[-1]), scs_khz)
        elif shape[2:-1] == grid_shape:
            raise InputError(
                f"the observation has shape {shape}, with all {layout.symbols} symbols: send the "
                f"LS estimates at the pilots, (batch, slot, {layout.antennas}, "
                f"{len(layout.pilot_symbols)}, {layout.pilot_index.shape[1]}), or give this "
                "received grid's settings as dmrs"
            )
        layout.channel_shape(shape)  # refuses what still does not fit
        return layout

    def _width_with(self, pilots: int) -> int | None:
        """The subcarriers of the whole RB that hold so many pilots, if the pattern tells that."""
        if self.grid.unused_subcarriers or self.pilots.positions:
            return None
        periods, extra = divmod(pilots, len(self.pilots.offsets))
        width = periods * self.pilots.period
        if width == 0 or extra or width % SUBCARRIERS_PER_RB:
            return None
        return width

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
    """The value of `PilotLayout.scattered`, which is empty if all symbols have the same pilots."""
    sent = tuple(
        tuple(tuple(k for k in row if k in used) for row in rows) for rows in pilots.positions
    )
    if not all(row for rows in sent for row in rows):
        raise InputError("pilots: each antenna needs a pilot in every pilot symbol")
    changes_with_symbol = any(len(set(rows)) > 1 for rows in sent)
    return sent if changes_with_symbol else ()


AnyScenario = BaseScenario[Any]
