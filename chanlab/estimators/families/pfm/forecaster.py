"""Section IV-B: the backbone alone, which forecasts each slot without that slot's pilots."""

from dataclasses import replace
from typing import Literal

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from chanlab.estimators.base import Budget
from chanlab.estimators.families.pfm.network import ForecastNetwork
from chanlab.estimators.families.pfm.settings import BackboneSettings
from chanlab.estimators.families.vit.features import to_channel, to_series
from chanlab.estimators.neural import Inputs, Refiner, Trainer
from chanlab.estimators.neural.crop import Crop, random_slots
from chanlab.estimators.neural.refiner import FrontEnd, LmmseForm
from chanlab.radio.channel_set import ChannelSet
from chanlab.radio.layout import PilotLayout
from chanlab.radio.scenario import Scenario


class ForecasterSettings(BackboneSettings):
    """The sizes have to be those of the checkpoint; `with_checkpoint_sizes` gives them."""

    front_end: FrontEnd = "lmmse"
    lmmse_form: LmmseForm = "time-frequency"
    crop_slots: int = Field(default=1, ge=1, le=1)
    # What learns. The adapters are the input block and the forecasting head.
    tuned: Literal["nothing", "adapters", "all"] = "all"


class Forecaster(Refiner):
    """Forecasts each slot from the front end's estimate of the slot before.

    The first slot has none before it, and is the front end's own estimate. The class exists to
    measure what pretraining is worth, and is not among the families that a sweep tries.
    """

    name = "pfm-forecaster"
    kind = "transformer"
    Settings = ForecasterSettings
    settings: ForecasterSettings
    network: ForecastNetwork

    @classmethod
    def unsupported(cls, scenario: Scenario) -> str | None:
        if scenario.grid.slots < 2:
            return "it forecasts from the slot before, and a trajectory has only one"
        return None

    def build(self) -> ForecastNetwork:
        return ForecastNetwork(
            self.settings.new_backbone(),
            hidden=self.settings.fusion_width,
            symbols=self.scenario.grid.symbols,
        )

    def prepare(self, train: ChannelSet, validation: ChannelSet, budget: Budget) -> None:
        if self.settings.checkpoint:
            self.network.start_from(self.settings.pretrained())

    def forward(self, inputs: Inputs) -> Tensor:
        first = self.first_estimate(inputs, slice(0, 1))
        later = self.refine(inputs, Crop(slots=slice(1, inputs.scale.shape[1])))
        return torch.cat([first, later], dim=1)

    def refine(self, inputs: Inputs, crop: Crop) -> Tensor:
        """Equation 5, for a crop without the first slot. Its error is equation 15."""
        before = self.slots_read(crop.slots)
        history = crop.within_slots(self.first_estimate(inputs, before))
        forecast = to_channel(self.network.forecast(to_series(history)), history.shape[1])
        to_own_units = inputs.scale[:, before] / inputs.scale[:, crop.slots]
        return forecast * to_own_units[:, :, None, None, None, None]

    def slots_read(self, slots: slice) -> slice:
        return slice(slots.start - 1, slots.stop - 1)

    def draw_crop(self, rng: np.random.Generator, slots: int, layout: PilotLayout) -> Crop:
        """One slot that has another before it."""
        crop = super().draw_crop(rng, slots, layout)
        return replace(crop, slots=random_slots(rng, 1, slots, earliest=1))

    def teach(self, trainer: Trainer) -> None:
        if self.settings.tuned == "all":
            trainer.run(self.loss)
        elif self.settings.tuned == "adapters":
            adapters = (self.network.backbone.input_adapter(), self.network.output)
            weights = [weight for adapter in adapters for weight in adapter.parameters()]
            trainer.run(self.loss, parameters=weights)
