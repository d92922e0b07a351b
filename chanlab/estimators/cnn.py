"""A residual CNN that denoises the LMMSE estimate.

The network is that of "Deep Residual Learning Meets OFDM Channel Estimation", without its
upsampling, as the foundation-model paper uses it for a baseline.
"""

from collections.abc import Mapping
from typing import ClassVar, Literal

from pydantic import Field
from torch import Tensor, nn

from chanlab.estimators.base import WITHOUT_STAGES
from chanlab.estimators.neural import Inputs
from chanlab.estimators.neural.images import ImageEstimator, ImageSettings
from chanlab.estimators.neural.refiner import LmmseRefiner
from chanlab.estimators.space import Choice, FloatRange, IntRange, SearchSpace, Value
from chanlab.radio.layout import PilotLayout
from chanlab.radio.scenario import Scenario


class CnnSettings(ImageSettings):
    width: int = Field(default=16, ge=1, le=512)
    blocks: int = Field(default=2, ge=1, le=64)
    lmmse_form: Literal["joint", "time-frequency"] = "joint"


class ResidualNetwork(nn.Module):
    def __init__(self, planes: int, width: int, blocks: int) -> None:
        super().__init__()
        self.head = _conv(planes, width)
        self.blocks = nn.ModuleList(
            nn.Sequential(_conv(width, width), nn.ReLU(inplace=True), _conv(width, width))
            for _ in range(blocks)
        )
        self.tail = _conv(width, 2)
        for parameter in self.tail.parameters():  # training starts from the LMMSE estimate
            nn.init.zeros_(parameter)

    def forward(self, images: Tensor) -> Tensor:
        features = self.head(images)
        for block in self.blocks:
            features = features + block(features)
        return images[:, :2] + self.tail(features)


class Cnn(ImageEstimator, LmmseRefiner):
    """A residual convolutional network that corrects the LMMSE estimate."""

    name = "cnn"
    kind = "CNN"
    Settings = CnnSettings
    paper: ClassVar[Mapping[str, Value]] = {
        **WITHOUT_STAGES,
        "width": 64,
        "blocks": 14,
        "learning_rate": 1e-3,
        "snr_weighting": 0.0,
        "lmmse_form": "time-frequency",
        "noise_input": False,
    }

    @classmethod
    def search_space(cls, scenario: Scenario) -> SearchSpace:
        return {
            "width": Choice((16, 32, 64)),
            "blocks": IntRange(1, 8, log=True),
            "learning_rate": FloatRange(5e-4, 1e-2, log=True),
        }

    def unsupported_layout(self, layout: PilotLayout) -> str | None:
        return self.front_end.unsupported_layout(layout)

    def build(self) -> nn.Module:
        return ResidualNetwork(self.settings.planes, self.settings.width, self.settings.blocks)

    def lmmse_form(self) -> str:
        return self.settings.lmmse_form

    def first_estimate(self, inputs: Inputs) -> Tensor:
        return inputs.filtered(self.front_end)


def _conv(inputs: int, outputs: int) -> nn.Conv2d:
    return nn.Conv2d(inputs, outputs, 3, padding=1)
