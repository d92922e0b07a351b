"""Section III of the paper: a stem on the array plane, axial blocks, and a gated correction.

Features are [batch, polarisation, pilot, element, feature]; elements go by column, then row.
"""

import math
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor, nn
from torch.nn import functional

from chanlab.estimators.families.reflex.attention import ArrayBias, AxialAttention, FrequencyBias

Position = Literal["relative", "absolute", "none"]
# The axes of the features.
_POLARISATION = 1
_FREQUENCY = 2
_ELEMENT = 3
_TABLE_DEVIATION = 0.02  # of the absolute positions at the start, as is usual in transformers


@dataclass(frozen=True)
class Shape:
    """The sizes of a network. Those without a comment are as in `ReflexSettings`."""

    array: tuple[int, int, int]  # polarisations, columns, rows
    subcarriers: int  # rows of the table of absolute positions
    width: int
    blocks: int
    stem_blocks: int
    heads: tuple[int, int, int]  # frequency, polarisation, array
    expansion: int
    position: Position
    shrink: bool


class CircularConvolution(nn.Conv2d):
    """3 x 3 on the array plane, wrapping around its edges."""

    def __init__(self, inputs: int, outputs: int, plane: tuple[int, ...]) -> None:
        super().__init__(inputs, outputs, 3)
        self.plane = plane

    def forward(self, features: Tensor) -> Tensor:
        planes = features.flatten(0, 2).unflatten(1, self.plane)
        planes = torch.cat([planes[:, -1:], planes, planes[:, :1]], dim=1)
        planes = torch.cat([planes[:, :, -1:], planes, planes[:, :, :1]], dim=2)
        output = super().forward(planes.permute(0, 3, 1, 2))
        return output.permute(0, 2, 3, 1).reshape(*features.shape[:-1], -1)


class Conditioning(nn.Module):
    """Scales and shifts each feature by a function of the SNR; at first by nothing."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.linear = _zeroed(nn.Linear(width, 2 * width))

    def forward(self, features: Tensor, condition: Tensor) -> Tensor:
        scale, shift = self.linear(condition).chunk(2, dim=-1)
        return torch.addcmul(shift, features, 1 + scale)


class StemBlock(nn.Module):
    """A residual block of two circular convolutions, with the SNR entering between them."""

    def __init__(self, width: int, plane: tuple[int, ...]) -> None:
        super().__init__()
        self.first = CircularConvolution(width, width, plane)
        self.conditioning = Conditioning(width)
        self.second = CircularConvolution(width, width, plane)

    def forward(self, features: Tensor, condition: Tensor) -> Tensor:
        hidden = functional.silu(self.conditioning(self.first(features), condition))
        return features + self.second(hidden)


class Residual(nn.Module):
    """F + layer(Norm(F)), where the SNR sets the norm's scale and shift."""

    def __init__(self, layer: nn.Module, width: int) -> None:
        super().__init__()
        self.layer = layer
        self.conditioning = Conditioning(width)

    def forward(self, features: Tensor, condition: Tensor, *bias: Tensor | None) -> Tensor:
        normal = functional.layer_norm(features, features.shape[-1:])
        return features + self.layer(self.conditioning(normal, condition), *bias)


class AxialBlock(nn.Module):
    """Equations 9 to 12. An axis of length 1 has nothing to attend to, and gets no layer."""

    def __init__(self, shape: Shape) -> None:
        super().__init__()
        width = shape.width
        hidden = width * shape.expansion
        polarisations, columns, rows = shape.array
        frequency_heads, polarisation_heads, array_heads = shape.heads

        def attention(heads: int, axis: int) -> Residual:
            return Residual(AxialAttention(width, heads, axis), width)

        self.frequency = attention(frequency_heads, _FREQUENCY)
        self.polarisation: Residual | None = None
        self.array: Residual | None = None
        if polarisations > 1:
            self.polarisation = attention(polarisation_heads, _POLARISATION)
        if columns * rows > 1:
            self.array = attention(array_heads, _ELEMENT)
            self.array_bias = ArrayBias(array_heads, columns, rows)
        pointwise = nn.Sequential(nn.Linear(width, hidden), nn.SiLU(), nn.Linear(hidden, width))
        self.pointwise = Residual(pointwise, width)

    def forward(self, features: Tensor, condition: Tensor, bias: Tensor | None) -> Tensor:
        features = self.frequency(features, condition, bias)
        if self.polarisation is not None:
            features = self.polarisation(features, condition)
        if self.array is not None:
            features = self.array(features, condition, self.array_bias())
        return self.pointwise(features, condition)


class ReflexNetwork(nn.Module):
    """X + g(SNR) dX: the noisy pilots of one array, and a gated correction."""

    def __init__(self, shape: Shape) -> None:
        super().__init__()
        width = shape.width
        plane = shape.array[1:]
        self.encoder = nn.Sequential(
            nn.Linear(2, width), nn.SiLU(), nn.Linear(width, width), nn.SiLU()
        )
        self.stem = CircularConvolution(2, width, plane)
        self.conditioning = Conditioning(width)
        self.stem_blocks = nn.ModuleList(StemBlock(width, plane) for _ in range(shape.stem_blocks))
        self.bias = FrequencyBias(shape.heads[0]) if shape.position == "relative" else None
        self.table = None
        if shape.position == "absolute":
            self.table = nn.Parameter(_TABLE_DEVIATION * torch.randn(shape.subcarriers, 1, width))
        self.blocks = nn.ModuleList(AxialBlock(shape) for _ in range(shape.blocks))
        self.head = _zeroed(nn.Linear(width, 2))
        self.gate = nn.Linear(width, 1)
        self.keep = _zeroed(nn.Linear(width, 1)) if shape.shrink else None

    def forward(self, noisy: Tensor, subcarriers: Tensor, snr_db: Tensor) -> Tensor:
        """The denoised pilots, in the shape of `noisy`.

        `noisy` is [batch, polarisation, pilot, element, 2], `subcarriers` the pilots' positions,
        [pilot], and `snr_db` is [batch].
        """
        snr_db = snr_db[:, None, None, None, None]
        condition = self.encoder(torch.cat([snr_db / 20, torch.pow(10.0, -snr_db / 20)], dim=-1))
        features = self.conditioning(self.stem(noisy), condition)  # equation 7
        for block in self.stem_blocks:
            features = block(features, condition)
        if self.table is not None:
            features = features + self.table[subcarriers]
        bias = None if self.bias is None else self.bias(subcarriers)
        for block in self.blocks:
            features = block(features, condition, bias)
        if self.keep is not None:
            # Starts as the Wiener gain of a single value, snr / (1 + snr).
            noisy = noisy * (self.keep(condition) + snr_db * math.log(10) / 10).sigmoid()
        return noisy + self.gate(condition).sigmoid() * self.head(features)


def _zeroed(layer: nn.Linear) -> nn.Linear:
    for parameter in layer.parameters():
        nn.init.zeros_(parameter)
    return layer
