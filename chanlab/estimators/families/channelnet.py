"""ChannelNet: super-resolution (SRCNN), then denoising (DnCNN), of the interpolated LS estimate.

From "Deep Learning-Based Channel Estimation", as sized in Table II of "Lightweight Graph Neural
Networks for Enhanced 5G NR Channel Estimation".
"""

from collections.abc import Mapping
from typing import ClassVar

from pydantic import Field
from torch import Tensor, nn

from chanlab.estimators.neural.images import ImageEstimator, ImageSettings
from chanlab.estimators.neural.refiner import PLAIN_RECIPE
from chanlab.estimators.space import Choice, FloatRange, IntRange, SearchSpace, Value
from chanlab.radio.scenario import Scenario


class ChannelNetSettings(ImageSettings):
    learning_rate: float = Field(default=5e-3, gt=0)
    width: int = Field(default=16, ge=2, le=512)
    blocks: int = Field(default=1, ge=0, le=64)  # the denoiser's middle layers
    residual: bool = True  # the first stage adds to its input, which the paper's does not


class ChannelNetwork(nn.Module):
    """[image, plane, symbol, subcarrier] to the real and imaginary planes of the channel."""

    def __init__(self, settings: ChannelNetSettings) -> None:
        super().__init__()
        width = settings.width
        self.residual = settings.residual
        srcnn_output = _conv(width // 2, 2, 5)
        dncnn_output = _conv(width, 2, 3)
        self.resolve = nn.Sequential(  # SRCNN
            _conv(settings.planes, width, 9),
            nn.ReLU(inplace=True),
            _conv(width, width // 2, 1),
            nn.ReLU(inplace=True),
            srcnn_output,
        )
        blocks = [
            nn.Sequential(_conv(width, width, 3), nn.BatchNorm2d(width), nn.ReLU(inplace=True))
            for _ in range(settings.blocks)
        ]
        self.find_noise = nn.Sequential(  # DnCNN
            _conv(2, width, 3), nn.ReLU(inplace=True), *blocks, dncnn_output
        )
        corrections = [dncnn_output]  # they start at zero
        if self.residual:
            corrections.append(srcnn_output)
        for layer in corrections:
            for parameter in layer.parameters():
                nn.init.zeros_(parameter)

    def forward(self, images: Tensor) -> Tensor:
        resolved = self.resolve(images)
        if self.residual:
            resolved = resolved + images[:, :2]
        return resolved - self.find_noise(resolved)


class ChannelNet(ImageEstimator):
    """Two convolutional networks that treat the LS estimate as a blurred, noisy image."""

    name = "channelnet"
    kind = "CNN"
    Settings = ChannelNetSettings
    settings: ChannelNetSettings
    paper: ClassVar[Mapping[str, Value]] = {
        **PLAIN_RECIPE,
        "width": 64,
        "blocks": 15,
        "learning_rate": 1e-3,
        "residual": False,
        "noise_input": False,
    }

    @classmethod
    def search_space(cls, scenario: Scenario) -> SearchSpace:
        return {
            "width": Choice((16, 32, 64)),
            "blocks": IntRange(1, 15, log=True),
            "front_end": Choice(("ls", "lmmse")),
            "learning_rate": FloatRange(1e-3, 1e-2, log=True),
        }

    def build(self) -> ChannelNetwork:
        return ChannelNetwork(self.settings)


def _conv(inputs: int, outputs: int, size: int) -> nn.Conv2d:
    return nn.Conv2d(inputs, outputs, size, padding=size // 2)
