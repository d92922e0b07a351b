"""The `reflex` family. Each pilot symbol of each slot is denoised on its own."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
import torch
from pydantic import Field, model_validator
from torch import Tensor

from chanlab.estimators.families.reflex.network import Position, ReflexNetwork, Shape
from chanlab.estimators.neural import Inputs
from chanlab.estimators.neural.crop import Crop
from chanlab.estimators.neural.denoiser import Band, DenoiserSettings, PilotDenoiser
from chanlab.estimators.neural.refiner import PLAIN_RECIPE
from chanlab.estimators.space import Choice, FloatRange, IntRange, SearchSpace, Value
from chanlab.radio.arrays import Index, from_db
from chanlab.radio.layout import MAX_ANTENNAS, PilotLayout
from chanlab.radio.scenario import Scenario

_SNR_MARGIN_DB = 5  # past the scenario's range, since fading moves each slot's own SNR
_ELEMENTS = 8  # of the first guess's sub-arrays
# So small a network as the first guess cannot serve both ends of a wider range of SNRs, and does
# better if its loss favours the low ones.
_WIDE_SNR_RANGE_DB = 30
_WIDE_RANGE_WEIGHTING = 0.3


class ReflexSettings(DenoiserSettings):
    learning_rate: float = Field(default=2e-2, gt=0)
    batch_size: int = Field(default=4, ge=1, le=4096)
    width: int = Field(default=12, ge=3, le=1536)
    blocks: int = Field(default=1, ge=1, le=24)
    stem_blocks: int = Field(default=0, ge=0, le=24)
    frequency_heads: int = Field(default=3, ge=3, multiple_of=3)
    polarisation_heads: int = Field(default=1, ge=1)
    array_heads: int = Field(default=1, ge=1)
    expansion: int = Field(default=2, ge=1, le=16)  # of the pointwise layers
    position: Position = "relative"
    # The rest goes beyond the paper.
    shrink: bool = True  # a second gate scales the input before the correction is added
    # The array is cut into equal sub-arrays of at most this size, which are denoised separately.
    columns: int = Field(default=1, ge=1, le=MAX_ANTENNAS)
    rows: int = Field(default=_ELEMENTS, ge=1, le=MAX_ANTENNAS)

    @model_validator(mode="after")
    def _heads_share_the_width(self) -> Self:
        for heads in (self.frequency_heads, self.polarisation_heads, self.array_heads):
            if self.width % heads:
                raise ValueError(f"width {self.width} must be a multiple of the {heads} heads")
        return self


class Reflex(PilotDenoiser):
    """Axial attention over frequency, polarisation and array, for any RB count."""

    name = "reflex"
    kind = "transformer"
    Settings = ReflexSettings
    settings: ReflexSettings
    chunk_values = 2**13  # each value has a row of attention weights
    paper: ClassVar[Mapping[str, Value]] = {
        **PLAIN_RECIPE,
        "width": 96,
        "blocks": 3,
        "stem_blocks": 4,
        "frequency_heads": 6,
        "polarisation_heads": 2,
        "array_heads": 6,
        "expansion": 4,
        "batch_size": 8,
        "learning_rate": 3e-4,
        "shrink": False,
        "columns": MAX_ANTENNAS,
        "rows": MAX_ANTENNAS,
    }

    @classmethod
    def unsupported(cls, scenario: Scenario) -> str | None:
        return _unlike_pilots(scenario.layout())

    @classmethod
    def search_space(cls, scenario: Scenario) -> SearchSpace:
        return {
            "width": Choice((12, 24, 48, 96)),
            "blocks": IntRange(1, 3),
            "stem_blocks": IntRange(0, 4),
            "frequency_heads": Choice((3, 6)),
            "expansion": Choice((2, 4)),
            "position": Choice(("relative", "absolute", "none")),
            "front_end": Choice(("ls", "lmmse")),
            "learning_rate": FloatRange(3e-4, 4e-2, log=True),
        }

    @classmethod
    def first_guess(cls, scenario: Scenario) -> dict[str, Value]:
        # Rows first: paths differ less in elevation than in azimuth, so rows are more alike.
        guess = super().first_guess(scenario)
        guess["columns"] = max(1, _ELEMENTS // scenario.antennas.rows)
        if scenario.snr_db[-1] - scenario.snr_db[0] > _WIDE_SNR_RANGE_DB:
            guess["snr_weighting"] = _WIDE_RANGE_WEIGHTING
        return guess

    def unsupported_layout(self, layout: PilotLayout) -> str | None:
        known = self.scenario.grid.subcarriers
        if self.settings.position == "absolute" and layout.subcarriers > known:
            return f"its table of absolute positions ends at {known} subcarriers"
        return super().unsupported_layout(layout) or _unlike_pilots(layout)

    def build(self) -> ReflexNetwork:
        settings = self.settings
        shape = Shape(
            array=self._sub_arrays.shape[1:],
            subcarriers=self.scenario.grid.subcarriers,
            width=settings.width,
            blocks=settings.blocks,
            stem_blocks=settings.stem_blocks,
            heads=(settings.frequency_heads, settings.polarisation_heads, settings.array_heads),
            expansion=settings.expansion,
            position=settings.position,
            shrink=settings.shrink and settings.front_end == "ls",  # the others have shrunk it
        )
        return ReflexNetwork(shape)

    def draw_crop(self, rng: np.random.Generator, slots: int, layout: PilotLayout) -> Crop:
        """Equation 4 on one sub-array: a step then sees more channels for its cost."""
        antennas = self._sub_arrays[rng.integers(len(self._sub_arrays))].ravel().tolist()
        return replace(super().draw_crop(rng, slots, layout), antennas=antennas)

    def denoise(self, band: Band, inputs: Inputs) -> Tensor:
        pilots = band.first
        _, polarisations, columns, rows = self._sub_arrays.shape
        order = self._sub_arrays.ravel()
        has_several = pilots.shape[2] > polarisations * columns * rows
        if has_several:  # sub-arrays, whose antennas are put one after the other
            pilots = pilots[:, :, order.tolist()]
        # [batch, slot, sub-array, pilot_symbol, polarisation, pilot, element, 2]
        noisy = pilots.unflatten(2, (-1, polarisations, columns * rows))
        noisy = noisy.permute(0, 1, 2, 5, 3, 6, 4, 7)
        snr_db = self._snr_db(band.noise_var)[..., None, None].expand(noisy.shape[:4])
        positions = torch.tensor(band.subcarriers, device=pilots.device)
        grids = noisy.flatten(0, 3)
        snr_db = snr_db.flatten()
        parts = [self.network(grids[part], positions, snr_db[part]) for part in self.pieces(grids)]
        # Back to [batch, slot, antenna, pilot_symbol, pilot, 2].
        clean = torch.cat(parts).view(noisy.shape).permute(0, 1, 2, 4, 6, 3, 5, 7).flatten(2, 4)
        if has_several:
            clean = clean[:, :, np.argsort(order).tolist()]
        return clean

    def _snr_db(self, noise_var: Tensor) -> Tensor:
        """What the pilots show, [batch, slot]: the paper's network is told the true SNR."""
        grid = self.scenario.snr_db
        low, high = from_db(np.array([grid[0] - _SNR_MARGIN_DB, grid[-1] + _SNR_MARGIN_DB]))
        return 10 * (1 / noise_var - 1).clamp(low, high).log10()

    @cached_property
    def _sub_arrays(self) -> Index:
        """Antenna numbers, [sub-array, polarisation, column, row]."""
        array = self.scenario.antennas
        columns = _largest_divisor(array.columns, self.settings.columns)
        rows = _largest_divisor(array.rows, self.settings.rows)
        split = (array.polarisations, -1, columns, array.rows // rows, rows)
        numbers = np.arange(array.count).reshape(split).transpose(1, 3, 0, 2, 4)
        return numbers.reshape(-1, array.polarisations, columns, rows)


def _largest_divisor(number: int, limit: int) -> int:
    return max(size for size in range(1, limit + 1) if number % size == 0)


def _unlike_pilots(layout: PilotLayout) -> str | None:
    gaps = np.diff(layout.pilot_index)
    if (gaps != gaps[0]).any():
        return "it needs the same gaps between the pilots on every antenna"
    return None
