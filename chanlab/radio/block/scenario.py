"""Scenarios with `waveform: block`."""

from functools import lru_cache
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import (
    Field,
    NonNegativeInt,
    PositiveInt,
    ValidationError,
    ValidatorFunctionWrapHandler,
    field_validator,
    model_validator,
)

from chanlab.errors import InputError
from chanlab.radio.arrays import Complex, Conditions
from chanlab.radio.block.channel import JakesChannel
from chanlab.radio.block.layout import BlockLayout, Modulation
from chanlab.radio.grid_spec import Indices, SpacingKhz
from chanlab.radio.scenario import BaseScenario
from chanlab.radio.spec import AnyCase, Section

MAX_SAMPLES = 2**16
# Doppler shift times the block's duration. A tap has about twice as many degrees of freedom.
MAX_CYCLES = 24
# Samples x taps x degrees of freedom, which bounds the largest array that a filter is built from.
_MAX_WORK = 2**24


class BlockGrid(Section):
    """The `grid` section: one block of K x M cells behind one cyclic prefix."""

    modulation: Annotated[Modulation, AnyCase] = "otfs"
    rows: PositiveInt  # K; for OTFS, delay bins
    columns: PositiveInt = 1  # M; for OTFS, Doppler bins
    scs_khz: SpacingKhz = 15.0
    cyclic_prefix: NonNegativeInt  # samples, once a block

    @model_validator(mode="after")
    def _within_limit(self) -> Self:
        if self.samples > MAX_SAMPLES:
            raise ValueError(f"{self.samples} samples a block are past the limit of {MAX_SAMPLES}")
        return self

    @property
    def samples(self) -> int:
        return self.rows * self.columns

    @property
    def duration_s(self) -> float:
        """Without the cyclic prefix. OTFS spans M symbols of K subcarriers, the others one of N."""
        return (self.columns if self.modulation == "otfs" else 1) / (self.scs_khz * 1e3)


class BlockPilots(Section):
    """The `pilots` section. `BlockLayout` describes what its keys mean."""

    rows: Annotated[Indices, Field(min_length=1)]
    columns: Annotated[Indices, Field(min_length=1)] | Literal["all"] = (0,)
    guard_rows: NonNegativeInt
    guard_columns: NonNegativeInt | Literal["all"] = "all"
    amplitude: Annotated[float, Field(ge=1e-3, le=1e4)] | None = None

    @field_validator("columns", "guard_columns", mode="wrap")
    @classmethod
    def _one_complaint(cls, given: Any, validate: ValidatorFunctionWrapHandler) -> Any:
        try:
            return validate(given.lower() if isinstance(given, str) else given)
        except ValidationError:
            raise ValueError(f"give whole numbers from 0, or 'all' (got {given!r:.60})") from None


class BlockScenario(BaseScenario[BlockLayout]):
    """One block a trajectory. docs/otfs.md describes each key.

    SNR is the mean channel power over the noise variance, for a data symbol of unit power.
    """

    waveform: Literal["block"] = "block"
    grid: BlockGrid
    pilots: BlockPilots
    channel: JakesChannel

    @model_validator(mode="after")
    def _pilots_fit(self) -> Self:
        layout = self.layout()
        for axis, last, size in (
            ("row", layout.pilot_rows[-1], layout.rows),
            ("column", layout.pilot_columns[-1], layout.columns),
        ):
            if last >= size:
                raise ValueError(
                    f"pilots.{axis}s: {axis} {last} is outside a grid of {size} {axis}s "
                    "(indices start at 0)"
                )
        if not layout.payload.any():
            raise ValueError("pilots: with their guard they leave no cell for the payload")
        return self

    @model_validator(mode="after")
    def _channel_fits(self) -> Self:
        grid = self.grid
        taps = len(self.channel.tap_powers_db)
        if taps > grid.samples:
            raise ValueError(f"channel.tap_powers_db: {taps} taps outlast {grid.samples} samples")
        if grid.cyclic_prefix < taps - 1:
            raise ValueError(
                f"grid.cyclic_prefix: {taps} taps need at least {taps - 1} samples, not "
                f"{grid.cyclic_prefix}, or each block runs into the next"
            )
        if self.max_cycles > MAX_CYCLES:
            raise ValueError(
                f"a Doppler shift of {self.channel.doppler_range_hz[1]:.0f} Hz turns "
                f"{self.max_cycles:.1f} times in a block, past the limit of {MAX_CYCLES}: "
                "shorten the block"
            )
        work = grid.samples * taps * (2 * self.max_cycles + 8)
        if work > _MAX_WORK:
            raise ValueError(
                f"samples x taps x (2 x Doppler cycles a block + 8) is {work:.3g}, past the limit "
                f"of {_MAX_WORK:.3g}: shorten the block"
            )
        return self

    @property
    def max_cycles(self) -> float:
        """The highest Doppler shift, in cycles a block."""
        return self.channel.doppler_range_hz[1] * self.grid.duration_s

    def layout(self) -> BlockLayout:
        return _layout(self.grid, self.pilots, len(self.channel.tap_powers_db))

    @property
    def training_layouts(self) -> tuple[BlockLayout, ...]:
        return (self.layout(),)

    @property
    def trajectory_shape(self) -> tuple[int, ...]:
        return (len(self.channel.tap_powers_db), self.grid.samples)

    def draw_channels(self, count: int, rng: np.random.Generator) -> tuple[Complex, Conditions]:
        return self.channel.simulate(self.grid.samples, self.grid.duration_s, count, rng)

    def layout_for(self, shape: tuple[int, ...], scs_khz: float | None = None) -> BlockLayout:
        if scs_khz not in (None, self.grid.scs_khz):
            raise InputError(f"{self.name} is for {self.grid.scs_khz:g} kHz, not {scs_khz:g} kHz")
        self.layout().channel_shape(shape)
        return self.layout()


@lru_cache(maxsize=32)
def _layout(grid: BlockGrid, pilots: BlockPilots, taps: int) -> BlockLayout:
    return BlockLayout(
        modulation=grid.modulation,
        rows=grid.rows,
        columns=grid.columns,
        taps=taps,
        pilot_rows=pilots.rows,
        pilot_columns=tuple(range(grid.columns)) if pilots.columns == "all" else pilots.columns,
        guard_rows=pilots.guard_rows,
        guard_columns=None if pilots.guard_columns == "all" else pilots.guard_columns,
        amplitude=pilots.amplitude,
    )
