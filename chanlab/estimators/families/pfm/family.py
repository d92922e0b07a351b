"""The `pfm` family: the slot recursion of section III-A and the training of section III-E."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from chanlab.estimators.base import WITHOUT_STAGES, AnyEstimator, Budget
from chanlab.estimators.families.lmmse import Lmmse
from chanlab.estimators.families.pfm.checkpoint import resolve
from chanlab.estimators.families.pfm.network import FusionNetwork
from chanlab.estimators.families.pfm.settings import (
    RECIPES,
    TIMESFM_SIZES,
    PfmSettings,
    with_checkpoint_sizes,
)
from chanlab.estimators.families.vit.family import Vit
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


class Pfm(Vit):
    """A time-series transformer reads the last slot's estimate, and is fused with `vit`.

    With the setting `checkpoint` the transformer starts from TimesFM or Chronos-Bolt, and takes
    its sizes from there. A checkpoint that cannot be read raises InputError or NotFoundError.
    """

    name = "pfm"
    kind = "fusion"
    Settings = PfmSettings
    settings: PfmSettings
    network: FusionNetwork
    paper: ClassVar[Mapping[str, Value]] = {
        **Vit.paper,
        **TIMESFM_SIZES,
        **RECIPES["timesfm"],
        "adaptation_share": 1.0,
        "phase1_share": 1.0,
        "phase2_share": 1.0,
    }
    former_settings: ClassVar[Mapping[str, Value]] = {**Vit.former_settings, "backbone": "timesfm"}

    def __init__(self, scenario: Scenario, settings: Mapping[str, Value] | None = None) -> None:
        # Settings that name their backbone are complete, as a stored model's are.
        if settings and "backbone" not in settings:
            settings = self.with_implied({}, settings)
        super().__init__(scenario, settings)
        # Gives the histories of training, and is not part of the fitted model.
        self._teacher = Lmmse(scenario, {**WITHOUT_STAGES, "history": _TEACHER_HISTORY})

    @classmethod
    def with_implied(
        cls, settings: Mapping[str, Value], changes: Mapping[str, Value]
    ) -> dict[str, Value]:
        """A user's `changes` to `settings`, with the sizes and recipe of the checkpoint they name.

        Settings that are the paper's keep its recipe.
        """
        if not changes.get("checkpoint"):
            return dict(changes)
        sized = with_checkpoint_sizes(changes)
        if cls.paper.items() <= settings.items():
            return sized
        return {**RECIPES[sized["backbone"]], **sized}

    @classmethod
    def unsupported(cls, scenario: Scenario) -> str | None:
        if scenario.grid.slots < 2:
            return "it learns from the slot before, and a trajectory has only one: use vit"
        return None

    @classmethod
    def first_guess(cls, scenario: Scenario) -> dict[str, Value]:
        guess = super().first_guess(scenario)
        if source := os.environ.get(CHECKPOINT_VARIABLE):
            return {**guess, **TIMESFM_SIZES, **RECIPES["timesfm"], "checkpoint": resolve(source)}
        return guess

    @classmethod
    def search_space(cls, scenario: Scenario) -> SearchSpace:
        space = super().search_space(scenario)
        if os.environ.get(CHECKPOINT_VARIABLE):
            return space  # the checkpoint fixes the backbone and the output block
        return space | {
            "fusion_width": Choice((32, 64, 128, 320, 1280)),
            "backbone_width": Choice((16, 32, 64, 320, 1280)),
            "backbone_layers": IntRange(1, 2),
            "patch": Choice((4, 8, 16, 32)),
        }

    def build(self) -> FusionNetwork:
        return FusionNetwork(
            self.settings.new_backbone(),
            self.pilot_network(),
            hidden=self.settings.fusion_width,
            symbols=self.scenario.grid.symbols,
            conditions=self.settings.conditions,
            stride=self.settings.backbone_stride,
        )

    def forward(self, inputs: Inputs) -> Tensor:
        """Equations 6 to 8: the first slot from its pilots, each later one also from the last."""
        network = self.network
        features = self.features(inputs)
        slots = inputs.scale.shape[1]
        estimates = [network.pilot(features.cut(slice(0, None, slots)))]
        for slot in range(1, slots):
            own = features.cut(slice(slot, None, slots))  # this slot of every trajectory
            history = estimates[-1] * _rescaling(inputs.scale, slot)
            estimates.append(network.fuse(history, network.pilot.encoder(own), own))
        return to_channel(torch.stack(estimates, dim=1).flatten(0, 1), slots)

    def prepare(self, train: ChannelSet, validation: ChannelSet, budget: Budget) -> None:
        if self.settings.checkpoint:
            self.network.start_from(self.settings.pretrained())

    def linear_parts(self) -> Mapping[str, AnyEstimator]:
        return {**super().linear_parts(), "teacher": self._teacher}

    def draw_crop(self, rng: np.random.Generator, slots: int, layout: PilotLayout) -> Crop:
        """One slot that has another before it."""
        crop = super().draw_crop(rng, slots, layout)
        return replace(crop, slots=random_slots(rng, 1, slots, earliest=1))

    def teach(self, trainer: Trainer) -> None:
        """Figure 4: the backbone learns to forecast, all learns to fuse, the backbone is frozen."""
        settings = self.settings
        network = self.network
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
        return example.error(to_channel(self.network.forecast(self.training_history(example))))

    def loss(self, example: Example) -> Tensor:
        """That of phase 1, in which all weights learn."""
        return self.phase1_loss(example)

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
        """The crop's features, the encoder's tokens, and equation 16."""
        crop = example.crop
        features = self.features(example.inputs, crop.slots).cut(band=crop.band)
        tokens = self.network.pilot.encoder(features)
        fused = self.network.fuse(self.training_history(example), tokens, features)
        return features, tokens, example.error(to_channel(fused))

    def training_history(self, example: Example) -> Tensor:
        """An LMMSE estimate of the slot before the crop's, in place of the model's own."""
        inputs = example.inputs
        slot = example.crop.slots.start
        further_slots = int(torch.randint(_TEACHER_HISTORY + 1, ()))
        first = max(0, slot - 1 - further_slots)
        last = inputs.filtered(self._teacher, slice(first, slot))[:, -1:]
        return to_series(example.crop.within_slots(last)) * _rescaling(inputs.scale, slot)


def _rescaling(scale: Tensor, slot: int) -> Tensor:
    """Takes series from the units of the slot before to those of `slot`."""
    return (scale[:, slot - 1] / scale[:, slot])[:, None, None, None]
