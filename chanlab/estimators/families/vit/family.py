"""The `vit` family. Each slot is estimated from its own pilots alone."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import ClassVar, Literal, Self

import numpy as np
import torch
from pydantic import Field, model_validator
from torch import Tensor, nn

from chanlab.errors import InputError
from chanlab.estimators.families.vit.features import (
    STATISTICS,
    Features,
    despread,
    emphasise,
    statistics,
    to_channel,
    to_series,
)
from chanlab.estimators.families.vit.network import (
    Decoder,
    DenseEncoder,
    Encoder,
    Norm,
    PilotNetwork,
)
from chanlab.estimators.neural import Example, Inputs
from chanlab.estimators.neural.crop import Crop
from chanlab.estimators.neural.refiner import (
    PLAIN_RECIPE,
    FrontEnd,
    LmmseForm,
    Refiner,
    RefinerSettings,
)
from chanlab.estimators.space import Choice, FloatRange, IntRange, SearchSpace, Value
from chanlab.radio.channel_set import ChannelSet
from chanlab.radio.layout import PilotLayout
from chanlab.radio.scenario import Scenario

_BASE_SPACING_KHZ = 15  # numerology 0
_HIGHEST_NUMEROLOGY = 3  # 120 kHz


class VitSettings(RefinerSettings):
    """The pilot network's sizes and inputs; docs/papers/pfm.md has the paper's values."""

    learning_rate: float = Field(default=5e-3, gt=0)
    batch_size: int = Field(default=16, ge=1, le=4096)  # slots, each of another trajectory
    snr_weighting: float = Field(default=0.5, ge=0, le=1)
    front_end: FrontEnd = "lmmse"
    lmmse_form: LmmseForm = "time-frequency"
    crop_slots: int = Field(default=1, ge=1, le=1)
    crop_subcarriers: int = Field(default=24, ge=0)
    rms_loss: bool = True
    width: int = Field(default=16, ge=1, le=2048)
    layers: int = Field(default=1, ge=1, le=32)
    heads: int = Field(default=1, ge=1, le=64)
    expansion: int = Field(default=2, ge=1, le=16)  # of the FFN
    filters: int = Field(default=32, ge=1, le=1024)  # of the decoder
    despread_symbols: int = Field(default=2, ge=1, le=256)
    despread_subcarriers: int = Field(default=13, ge=1, le=255)
    # The coarse estimate: "lmmse" is the front end's, and "linear" that of `ls` in its place.
    # "both" trains on either at random, and estimates from the front end's.
    interpolation: Literal["linear", "lmmse", "both"] = "lmmse"
    # Half the training batches have this many more pilot symbols, so one model learns two patterns.
    more_pilot_symbols: int = Field(default=0, ge=0)
    # The other values of these two are the paper's ablations.
    encoder: Literal["transformer", "dense"] = "transformer"
    norm: Norm = "adaptive"
    # The rest goes beyond the paper.
    residual: bool = True  # the network corrects the coarse estimate
    emphasis: bool = True  # it works in units of each slot's variation, not of its level
    statistics: bool = True  # the spacing and the slot's statistics join the noise as conditions

    @model_validator(mode="after")
    def _sizes_fit(self) -> Self:
        if self.width % self.heads:
            raise ValueError(f"width {self.width} must be a multiple of heads, {self.heads}")
        if self.despread_subcarriers % 2 == 0:
            raise ValueError(f"despread_subcarriers must be odd, not {self.despread_subcarriers}")
        return self

    @property
    def conditions(self) -> int:
        """How many numbers describe a slot: its noise level, and perhaps spacing and statistics."""
        return 2 + STATISTICS if self.statistics else 1


class Vit(Refiner):
    """A vision transformer with attention over antennas and convolutions over frequency."""

    name = "vit"
    kind = "transformer"
    Settings = VitSettings
    settings: VitSettings
    paper: ClassVar[Mapping[str, Value]] = {
        **PLAIN_RECIPE,
        "width": 256,
        "layers": 4,
        "heads": 4,
        "expansion": 4,
        "filters": 32,
        "despread_symbols": 2,
        "despread_subcarriers": 3,
        "interpolation": "both",
        "learning_rate": 1e-3,
        "batch_size": 3072,
        "residual": False,
        "emphasis": False,
        "statistics": False,
        "crop_subcarriers": 0,
    }
    former_settings: ClassVar[Mapping[str, Value]] = {
        **Refiner.former_settings,
        "front_end": "lmmse",
    }
    chunk_values = 2**18  # a token stands for seven channel values

    @classmethod
    def search_space(cls, scenario: Scenario) -> SearchSpace:
        return {
            "width": Choice((16, 32, 64, 128, 256)),
            "layers": IntRange(1, 4),
            "expansion": Choice((2, 4)),
            "heads": Choice((1, 2, 4)),
            "despread_subcarriers": Choice((3, 7, 13, 25)),
            "learning_rate": FloatRange(1e-3, 1.5e-2, log=True),
        }

    def unsupported_layout(self, layout: PilotLayout) -> str | None:
        if layout.symbols != self.scenario.grid.symbols:
            return f"it takes only slots of {self.scenario.grid.symbols} symbols"
        return super().unsupported_layout(layout)

    def build(self) -> nn.Module:
        return self.pilot_network()

    def pilot_network(self) -> PilotNetwork:
        """Figure 3, with random weights."""
        settings = self.settings
        symbols = self.scenario.grid.symbols
        encoder: Encoder | DenseEncoder
        if settings.encoder == "dense":
            encoder = DenseEncoder(symbols, settings.width)
        else:
            despread_length = math.ceil(symbols / settings.despread_symbols)
            encoder = Encoder(
                symbols + despread_length,
                settings.conditions,
                width=settings.width,
                layers=settings.layers,
                heads=settings.heads,
                expansion=settings.expansion,
                norm=settings.norm,
            )
        decoder = Decoder(settings.width, settings.filters, symbols)
        return PilotNetwork(encoder, decoder, residual=settings.residual)

    @property
    def front_end_name(self) -> str:
        return "ls" if self.settings.interpolation == "linear" else self.front_end.name

    def draw_example(self, train: ChannelSet, rng: np.random.Generator, size: int) -> Example:
        more = self.settings.more_pilot_symbols
        if more and not train.has_truth:
            raise InputError("more_pilot_symbols needs true channels, and captures have none")
        if more and rng.integers(2):
            train = train.through([with_more_pilots(layout, more) for layout in train.layouts])
        return super().draw_example(train, rng, size)

    def features(self, inputs: Inputs, slots: slice = slice(None)) -> Features:
        """Section III-C1, for these slots of every trajectory."""
        settings = self.settings
        takes_turns = settings.interpolation == "both" and self.network.training
        if takes_turns and torch.randint(2, ()) == 0:
            coarse = to_series(inputs.interpolated[:, slots])
        else:
            coarse = to_series(self.first_estimate(inputs, slots))
        condition = inputs.noise_level[:, slots].reshape(-1, 1)
        if settings.statistics:
            numerology = math.log2(inputs.layout.scs_khz / _BASE_SPACING_KHZ)
            numerology = min(max(numerology, 0), _HIGHEST_NUMEROLOGY)
            spacing = torch.full_like(condition, numerology)
            condition = torch.cat([condition, spacing, statistics(coarse)], dim=1)
        smooth = despread(coarse, settings.despread_symbols, settings.despread_subcarriers)
        patches = torch.cat([coarse, smooth], dim=3)
        unit = torch.ones_like(coarse[:, :1, :1, :1])
        if settings.emphasis:
            patches, unit = emphasise(patches, smooth.mean(dim=3, keepdim=True))
        if settings.scale_residual:
            unit = unit * self.residual_unit(inputs, slots).reshape(-1, 1, 1, 1)
        return Features(coarse, patches, unit, condition)

    def refine(self, inputs: Inputs, crop: Crop) -> Tensor:
        """Its error is equation 17."""
        features = self.features(inputs, crop.slots).cut(band=crop.band)
        pieces = self.pieces(features.coarse[..., None])
        series = torch.cat([self.network(features.cut(piece)) for piece in pieces])
        return to_channel(series, inputs.scale[:, crop.slots].shape[1])


def with_more_pilots(layout: PilotLayout, more: int) -> PilotLayout:
    """The layout with `more` pilot symbols, all spread evenly from its first one to its last.

    Raises InputError if they have no room there, or if the pilots are scattered.
    """
    first = layout.pilot_symbols[0]
    last = layout.pilot_symbols[-1]
    count = len(layout.pilot_symbols) + more
    if layout.scattered or count > last - first + 1:
        raise InputError(
            f"more_pilot_symbols needs room for {count} pilot symbols from symbol {first} to "
            f"{last}, and pilots that are not scattered"
        )
    symbols = np.linspace(first, last, count).round().astype(int)
    return replace(layout, pilot_symbols=tuple(symbols.tolist()))
