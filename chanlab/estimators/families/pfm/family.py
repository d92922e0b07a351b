"""The `pfm` family: the slot recursion of section III-A and the training of section III-E."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import ClassVar, Self

import numpy as np
import torch
from pydantic import Field, model_validator
from torch import Tensor, nn

from chanlab.estimators.base import WITHOUT_STAGES, AnyEstimator, Budget
from chanlab.estimators.families.lmmse import Lmmse
from chanlab.estimators.families.pfm.backbone import Backbone
from chanlab.estimators.families.pfm.checkpoint import load_checkpoint, resolve
from chanlab.estimators.families.pfm.network import FusionNetwork
from chanlab.estimators.families.vit.family import Vit, VitSettings
from chanlab.estimators.families.vit.features import Features, to_channel, to_series
from chanlab.estimators.neural import Example, Inputs, Trainer
from chanlab.estimators.neural.crop import Crop, random_slots
from chanlab.estimators.space import Choice, IntRange, SearchSpace, Value
from chanlab.radio.channel_set import ChannelSet
from chanlab.radio.layout import PilotLayout
from chanlab.radio.scenario import Scenario

CHECKPOINT_VARIABLE = "CHANLAB_TIMESFM"
# The model's own estimates draw on one slot at first and on several later. Training histories
# vary in the same way, with up to this many further slots behind them.
_TEACHER_HISTORY = 2
# The first two layers of TimesFM 1.0, and rates that do not wipe out what they have learned.
_TIMESFM: dict[str, Value] = {
    "backbone_width": 1280,
    "backbone_layers": 2,
    "backbone_heads": 16,
    "patch": 32,
    "adaptation_learning_rate": 1e-5,
    "phase1_learning_rate": 1e-4,
}


class PfmSettings(VitSettings):
    backbone_width: int = Field(default=16, ge=2, le=4096, multiple_of=2)
    backbone_layers: int = Field(default=1, ge=1, le=64)
    backbone_heads: int = Field(default=1, ge=1, le=64)
    patch: int = Field(default=16, ge=1, le=256)  # symbols
    fusion_width: int = Field(default=64, ge=1, le=4096)
    # TimesFM weights to start from: a path or a hub name. Only `fit` reads them.
    checkpoint: str = ""
    # The phases divide the budget in these proportions; 0 leaves one out.
    adaptation_share: float = Field(default=0.05, ge=0)
    phase1_share: float = Field(default=0.45, ge=0)
    phase2_share: float = Field(default=0.5, ge=0)
    # `learning_rate` and `weight_decay` are those of phase 2.
    adaptation_learning_rate: float = Field(default=3e-3, gt=0)
    phase1_learning_rate: float = Field(default=5e-3, gt=0)
    backbone_weight_decay: float = Field(default=0.01, ge=0)  # of adaptation and phase 1

    @model_validator(mode="after")
    def _can_train(self) -> Self:
        if self.backbone_width % self.backbone_heads:
            raise ValueError(
                f"backbone_width {self.backbone_width} must be a multiple of backbone_heads, "
                f"{self.backbone_heads}"
            )
        if not self.phase1_share + self.phase2_share:
            raise ValueError("phase1_share and phase2_share are both 0: nothing learns to fuse")
        return self


class Pfm(Vit):
    """A time-series transformer reads the last slot's estimate, and is fused with `vit`."""

    name = "pfm"
    kind = "fusion"
    Settings = PfmSettings
    paper: ClassVar[Mapping[str, Value]] = {
        **Vit.paper,
        **_TIMESFM,
        "fusion_width": 1280,
        "adaptation_share": 1.0,
        "phase1_share": 1.0,
        "phase2_share": 1.0,
    }

    def __init__(self, scenario: Scenario, settings: Mapping[str, Value] | None = None) -> None:
        if checkpoint := (settings or {}).get("checkpoint"):
            settings = {**_TIMESFM, **(settings or {}), "checkpoint": checkpoint}
        super().__init__(scenario, settings)
        # Gives the histories of training, and is not part of the fitted model.
        self._teacher = Lmmse(scenario, {**WITHOUT_STAGES, "history": _TEACHER_HISTORY})

    @classmethod
    def unsupported(cls, scenario: Scenario) -> str | None:
        if scenario.grid.slots < 2:
            return "it learns from the slot before, and a trajectory has only one: use vit"
        return None

    @classmethod
    def first_guess(cls, scenario: Scenario) -> dict[str, Value]:
        guess = super().first_guess(scenario)
        if source := os.environ.get(CHECKPOINT_VARIABLE):
            return guess | _TIMESFM | {"checkpoint": resolve(source)}
        return guess

    @classmethod
    def search_space(cls, scenario: Scenario) -> SearchSpace:
        space = super().search_space(scenario) | {"fusion_width": Choice((32, 64, 128, 320, 1280))}
        if os.environ.get(CHECKPOINT_VARIABLE):
            return space  # the checkpoint fixes the backbone
        return space | {
            "backbone_width": Choice((16, 32, 64, 320, 1280)),
            "backbone_layers": IntRange(1, 2),
            "patch": Choice((4, 8, 16, 32)),
        }

    def build(self) -> nn.Module:
        settings = self.settings
        backbone = Backbone(
            patch=settings.patch,
            width=settings.backbone_width,
            layers=settings.backbone_layers,
            heads=settings.backbone_heads,
        )
        return FusionNetwork(
            backbone,
            self.pilot_network(),
            hidden=settings.fusion_width,
            symbols=self.scenario.grid.symbols,
            conditions=settings.conditions,
        )

    def forward(self, inputs: Inputs) -> Tensor:
        """Equations 6 to 8: the first slot from its pilots, each later one also from the last."""
        network, features, slots = self.network, self.features(inputs), inputs.scale.shape[1]
        estimates = [network.pilot(features.cut(slice(0, None, slots)))]
        for slot in range(1, slots):
            own = features.cut(slice(slot, None, slots))  # this slot of every trajectory
            history = estimates[-1] * _rescaling(inputs.scale, slot)
            estimates.append(network.fuse(history, network.pilot.encoder(own), own))
        return to_channel(torch.stack(estimates, dim=1).flatten(0, 1), slots)

    def prepare(self, train: ChannelSet, validation: ChannelSet, budget: Budget) -> None:
        if self.settings.checkpoint:
            load_checkpoint(self.network.backbone, self.settings.checkpoint)

    def linear_parts(self) -> Mapping[str, AnyEstimator]:
        return {**super().linear_parts(), "teacher": self._teacher}

    def draw_crop(self, rng: np.random.Generator, slots: int, layout: PilotLayout) -> Crop:
        """One slot that has another before it."""
        crop = super().draw_crop(rng, slots, layout)
        return replace(crop, slots=random_slots(rng, 1, slots, earliest=1))

    def teach(self, trainer: Trainer) -> None:
        settings, network = self.settings, self.network
        total = settings.adaptation_share + settings.phase1_share + settings.phase2_share
        backbone = list(network.backbone.parameters())
        if settings.adaptation_share:
            trainer.run(
                self.adaptation_loss,
                share=settings.adaptation_share / total,
                parameters=[*backbone, *network.output.parameters()],
                learning_rate=settings.adaptation_learning_rate,
                weight_decay=settings.backbone_weight_decay,
                validate=False,
            )
            network.repurpose()
        if settings.phase1_share:
            trainer.run(
                self.phase1_loss,
                share=settings.phase1_share / total,
                learning_rate=settings.phase1_learning_rate,
                weight_decay=settings.backbone_weight_decay,
            )
        if settings.phase2_share:
            frozen = set(backbone)
            rest = [parameter for parameter in network.parameters() if parameter not in frozen]
            trainer.run(self.phase2_loss, share=settings.phase2_share / total, parameters=rest)

    def adaptation_loss(self, example: Example) -> Tensor:
        """Equation 15."""
        return example.error(to_channel(self.network.forecast(self._history(example))))

    def phase1_loss(self, example: Example) -> Tensor:
        """Equation 16 plus the auxiliary loss, equation 17."""
        features, tokens, fusion_loss = self._fused(example)
        alone = self.network.pilot.decode(tokens, features)
        return fusion_loss + example.error(to_channel(alone))

    def phase2_loss(self, example: Example) -> Tensor:
        """Equation 16 alone moves the encoder. The first slot's decoder has to keep up with it."""
        features, tokens, fusion_loss = self._fused(example)
        alone = self.network.pilot.decode(tokens.detach(), features)
        return fusion_loss + example.error(to_channel(alone))

    def _fused(self, example: Example) -> tuple[Features, Tensor, Tensor]:
        crop = example.crop
        features = self.features(example.inputs, crop.slots).cut(band=crop.band)
        tokens = self.network.pilot.encoder(features)
        fused = self.network.fuse(self._history(example), tokens, features)
        return features, tokens, example.error(to_channel(fused))

    def _history(self, example: Example) -> Tensor:
        """An LMMSE estimate of the slot before the crop's, in place of the model's own."""
        inputs = example.inputs
        slot = example.crop.slots.start
        first = max(0, slot - 1 - int(torch.randint(_TEACHER_HISTORY + 1, ())))
        last = inputs.filtered(self._teacher, slice(first, slot))[:, -1:]
        return to_series(example.crop.within_slots(last)) * _rescaling(inputs.scale, slot)


def _rescaling(scale: Tensor, slot: int) -> Tensor:
    """Takes series from the units of the slot before to those of `slot`."""
    return (scale[:, slot - 1] / scale[:, slot])[:, None, None, None]
