"""A residual CNN that denoises the LMMSE estimate.

The network is that of "Deep Residual Learning Meets OFDM Channel Estimation", without its
upsampling, as the foundation-model paper uses it for a baseline.
"""

from collections.abc import Mapping
from typing import ClassVar, Literal

from pydantic import Field
from torch import Tensor, nn

from chanlab.estimators.base import Budget, Tensors
from chanlab.estimators.lmmse import Lmmse
from chanlab.estimators.neural import Inputs
from chanlab.estimators.neural.images import ImageEstimator, ImageSettings
from chanlab.estimators.space import Choice, FloatRange, IntRange, SearchSpace, Value
from chanlab.radio.arrays import Real
from chanlab.radio.channel_set import ChannelSet
from chanlab.radio.layout import PilotLayout
from chanlab.radio.observation import Observation
from chanlab.radio.scenario import Scenario

_FRONT_END = "lmmse."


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


class Cnn(ImageEstimator):
    """A residual convolutional network that corrects the LMMSE estimate."""

    name = "cnn"
    kind = "CNN"
    Settings = CnnSettings
    paper: ClassVar[Mapping[str, Value]] = {
        "width": 64,
        "blocks": 14,
        "learning_rate": 1e-3,
        "snr_weighting": 0.0,
        "lmmse_form": "time-frequency",
        "noise_input": False,
    }

    def __init__(self, scenario: Scenario, settings: Mapping[str, Value] | None = None) -> None:
        super().__init__(scenario, settings)
        self.front_end = Lmmse(scenario, {"form": self.settings.lmmse_form})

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

    def prepare(self, train: ChannelSet, validation: ChannelSet, budget: Budget) -> None:
        self.front_end.fit(train, validation, budget)

    def estimate_noise(self, observation: Observation) -> Real:
        return self.front_end.estimate_noise(observation)

    def first_estimate(self, inputs: Inputs) -> Tensor:
        return inputs.filtered(self.front_end)

    @property
    def parameters(self) -> int:
        """The network's weights and the LMMSE's covariances."""
        return super().parameters + self.front_end.parameters

    def tensors(self) -> Tensors:
        covariances = {_FRONT_END + name: t for name, t in self.front_end.tensors().items()}
        return super().tensors() | covariances

    def load_tensors(self, tensors: Tensors) -> None:
        super().load_tensors(tensors)
        self.front_end.load_tensors(
            {k.removeprefix(_FRONT_END): t for k, t in tensors.items() if k.startswith(_FRONT_END)}
        )


def _conv(inputs: int, outputs: int) -> nn.Conv2d:
    return nn.Conv2d(inputs, outputs, 3, padding=1)
