"""A residual CNN that denoises the LMMSE estimate.

The network is that of "Deep Residual Learning Meets OFDM Channel Estimation", without its
upsampling, as the foundation-model paper uses it for a baseline.
"""

from collections.abc import Mapping
from typing import ClassVar

from pydantic import Field
from torch import Tensor, nn

from chanlab.estimators.neural import Inputs
from chanlab.estimators.neural.adaptive import AdaptiveFilter
from chanlab.estimators.neural.crop import Crop
from chanlab.estimators.neural.images import ImageEstimator, ImageSettings
from chanlab.estimators.neural.refiner import PLAIN_RECIPE, FrontEnd
from chanlab.estimators.space import Choice, FloatRange, IntRange, SearchSpace, Value
from chanlab.radio.layout import PilotLayout
from chanlab.radio.scenario import Scenario

_PAST_SLOTS = 2  # that the adaptive filter reads


class CnnSettings(ImageSettings):
    """`width` is the number of feature maps, and each of the `blocks` has two convolutions."""

    learning_rate: float = Field(default=6e-3, gt=0)
    batch_size: int = Field(default=12, ge=1, le=4096)
    front_end: FrontEnd = "lmmse"
    crop_slots: int = Field(default=1, ge=0)
    crop_subcarriers: int = Field(default=48, ge=0)
    scale_residual: bool = True
    rms_loss: bool = True
    width: int = Field(default=16, ge=1, le=512)
    blocks: int = Field(default=1, ge=1, le=64)
    adaptive: bool = True  # an `AdaptiveFilter` comes first, which the paper does not have


class ResidualNetwork(nn.Module):
    """A convolution, residual blocks, and a convolution that gives the correction.

    It also holds the weights of the `adaptive` filter, which `Cnn.start` applies beforehand.
    """

    def __init__(
        self, planes: int, width: int, blocks: int, adaptive: AdaptiveFilter | None
    ) -> None:
        super().__init__()
        self.adaptive = adaptive
        self.head = _conv(planes, width)
        self.blocks = nn.ModuleList(
            nn.Sequential(_conv(width, width), nn.ReLU(inplace=True), _conv(width, width))
            for _ in range(blocks)
        )
        self.tail = _conv(width, 2)
        for parameter in self.tail.parameters():  # training starts from the first estimate
            nn.init.zeros_(parameter)

    def forward(self, images: Tensor) -> Tensor:
        """[image, plane, symbol, subcarrier] to its first two planes, corrected."""
        features = self.head(images)
        for block in self.blocks:
            features = features + block(features)
        return images[:, :2] + self.tail(features)


class Cnn(ImageEstimator):
    """A residual convolutional network that corrects the LMMSE estimate."""

    name = "cnn"
    kind = "CNN"
    Settings = CnnSettings
    settings: CnnSettings
    network: ResidualNetwork
    paper: ClassVar[Mapping[str, Value]] = {
        **PLAIN_RECIPE,
        "width": 64,
        "blocks": 14,
        "learning_rate": 1e-3,
        "batch_size": 4,
        "crop_slots": 0,
        "crop_subcarriers": 96,
        "lmmse_form": "time-frequency",
        "noise_input": False,
        "adaptive": False,
    }
    former_settings: ClassVar[Mapping[str, Value]] = {
        **ImageEstimator.former_settings,
        "front_end": "lmmse",
        "adaptive": False,
    }

    @classmethod
    def search_space(cls, scenario: Scenario) -> SearchSpace:
        return {
            "width": Choice((16, 32, 64)),
            "blocks": IntRange(1, 14, log=True),
            "learning_rate": FloatRange(5e-4, 2e-2, log=True),
        }

    def unsupported_layout(self, layout: PilotLayout) -> str | None:
        if self.settings.adaptive and layout.symbols != self.scenario.grid.symbols:
            return f"it takes only slots of {self.scenario.grid.symbols} symbols"
        return super().unsupported_layout(layout)

    def build(self) -> ResidualNetwork:
        settings = self.settings
        adaptive = None
        if settings.adaptive:  # behind a front end that takes each slot alone, so does the network
            adaptive = AdaptiveFilter(self.scenario.grid.symbols, min(self.history, _PAST_SLOTS))
        return ResidualNetwork(settings.planes, settings.width, settings.blocks, adaptive)

    def slots_read(self, slots: slice) -> slice:
        adaptive = self.network.adaptive
        past = 0 if adaptive is None else adaptive.past_slots
        first = slots.start or 0
        return slice(max(first - past, 0), slots.stop)

    def start(self, inputs: Inputs, crop: Crop) -> Tensor:
        if self.network.adaptive is None:
            return super().start(inputs, crop)
        read = self.slots_read(crop.slots)
        first = self.first_estimate(inputs, read)
        level = inputs.noise_level[:, crop.slots]
        return self.network.adaptive(first, inputs.scale[:, read], level, crop.band)


def _conv(inputs: int, outputs: int) -> nn.Conv2d:
    return nn.Conv2d(inputs, outputs, 3, padding=1)
