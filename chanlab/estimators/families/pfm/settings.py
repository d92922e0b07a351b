"""The settings of `pfm`, and those that follow from a checkpoint."""

from collections.abc import Mapping
from typing import Literal, Self

from pydantic import Field, model_validator

from chanlab.errors import InputError
from chanlab.estimators.families.pfm.backbone import Backbone, SeriesReader
from chanlab.estimators.families.pfm.checkpoint import Pretrained, read_checkpoint, resolve
from chanlab.estimators.families.pfm.chronos import ChronosBolt
from chanlab.estimators.families.vit.family import VitSettings
from chanlab.estimators.neural import RefinerSettings
from chanlab.estimators.space import Value

# The paper's backbone: the first two layers of TimesFM 1.0, and its forecasting head.
TIMESFM_SIZES: Mapping[str, Value] = {
    "backbone_width": 1280,
    "backbone_layers": 2,
    "backbone_heads": 16,
    "patch": 32,
    "fusion_width": 1280,
}
# How each kind of checkpoint is trained. The rates do not wipe out what it has learned.
RECIPES: Mapping[Value, Mapping[str, Value]] = {
    "timesfm": {"adaptation_learning_rate": 1e-5, "phase1_learning_rate": 1e-4},
    # For a few minutes on a CPU, where the backbone takes nearly all the time. It reads one
    # subcarrier of each RB and is soon frozen, and the front end already uses the past slots.
    "chronos-bolt": {
        "adaptation_learning_rate": 3e-4,
        "phase1_learning_rate": 3e-4,
        "learning_rate": 3e-3,
        "adaptation_share": 0.05,
        "phase1_share": 0.1,
        "phase2_share": 0.85,
        "batch_size": 8,
        "backbone_stride": 12,
        "lmmse_form": "joint",
    },
}
# Fewer layers take a checkpoint's first ones, and another fusion_width leaves out its head.
_FREE_SIZES = ("backbone_layers", "fusion_width")


class BackboneSettings(RefinerSettings):
    """The time-series model. Its sizes are stored, so a fitted model needs no checkpoint."""

    # Pretrained weights to start from: a file, a folder or a name on the Hugging Face Hub.
    checkpoint: str = ""
    backbone: Literal["timesfm", "chronos-bolt"] = "timesfm"  # the architecture
    backbone_width: int = Field(default=16, ge=2, le=4096, multiple_of=2)
    backbone_layers: int = Field(default=1, ge=1, le=64)
    backbone_heads: int = Field(default=1, ge=1, le=64)
    backbone_head_width: int = Field(default=64, ge=1, le=4096)  # of chronos-bolt alone
    backbone_ffn_width: int = Field(default=64, ge=1, le=16384)  # of chronos-bolt alone
    patch: int = Field(default=16, ge=1, le=256)  # symbols
    fusion_width: int = Field(default=64, ge=1, le=4096)  # the output block's hidden layer

    @model_validator(mode="after")
    def _heads_fit(self) -> Self:
        if self.backbone == "timesfm" and self.backbone_width % self.backbone_heads:
            raise ValueError(
                f"backbone_width {self.backbone_width} must be a multiple of backbone_heads, "
                f"{self.backbone_heads}"
            )
        return self

    def pretrained(self) -> Pretrained:
        """The checkpoint's contents. Raises InputError if it holds the other kind of backbone."""
        found = read_checkpoint(self.checkpoint)
        if found.sizes["backbone"] != self.backbone:
            raise InputError(
                f"{self.checkpoint} holds {found.sizes['backbone']}, and the settings are for "
                f"{self.backbone}: give it as the setting checkpoint, without the backbone's sizes"
            )
        return found

    def new_backbone(self) -> SeriesReader:
        """One of these sizes, with random weights."""
        sizes = {
            "patch": self.patch,
            "width": self.backbone_width,
            "layers": self.backbone_layers,
            "heads": self.backbone_heads,
        }
        if self.backbone == "timesfm":
            return Backbone(**sizes)
        return ChronosBolt(
            **sizes, head_width=self.backbone_head_width, ffn_width=self.backbone_ffn_width
        )


class PfmSettings(VitSettings, BackboneSettings):
    """Those of both branches, and of the three phases of training."""

    # The backbone reads every so many subcarriers, and its state is interpolated between them.
    backbone_stride: int = Field(default=1, ge=1, le=48)
    # The phases divide the budget in these proportions; 0 leaves one out.
    adaptation_share: float = Field(default=0.05, ge=0)
    phase1_share: float = Field(default=0.45, ge=0)
    phase2_share: float = Field(default=0.5, ge=0)
    # `learning_rate` and `weight_decay` are those of phase 2.
    adaptation_learning_rate: float = Field(default=3e-3, gt=0)
    phase1_learning_rate: float = Field(default=5e-3, gt=0)
    backbone_weight_decay: float = Field(default=0.01, ge=0)  # of adaptation and phase 1

    @model_validator(mode="after")
    def _learns_to_fuse(self) -> Self:
        if not self.phase1_share + self.phase2_share:
            raise ValueError("phase1_share and phase2_share are both 0: nothing learns to fuse")
        return self


def with_checkpoint_sizes(given: Mapping[str, Value]) -> dict[str, Value]:
    """Settings that name a checkpoint, completed by its sizes. This may download it.

    Raises InputError if it cannot be read, or if a given size contradicts it.
    """
    source = str(given["checkpoint"])
    sizes = read_checkpoint(source).sizes
    for key, size in sizes.items():
        if key not in _FREE_SIZES and given.get(key, size) != size:
            raise InputError(f"{source} has {key} {size}, not {given[key]}: leave out {key}")
    return {**sizes, **given, "checkpoint": resolve(source)}
