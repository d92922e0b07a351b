"""Sections III-C2 and III-C3: the transformer encoder and the convolutional decoder.

Tokens are [slot, subcarrier, part, width], one for each series. No weight depends on the number
of antennas or subcarriers.
"""

from typing import Literal

import torch
from torch import Tensor, nn
from torch.nn.functional import gelu, group_norm, scaled_dot_product_attention

from chanlab.estimators.families.vit.features import Features

Norm = Literal["adaptive", "fixed", "none"]

_CONTEXT = 32  # the width of the layer in which several conditions interact
_DECODER_BLOCKS = 2
_FIRST_ATTENTION_GAIN = 0.1  # so that an untrained layer changes its tokens little


class AdaptiveNorm(nn.Module):
    """Normalises a slot's tokens as a whole; the condition scales and shifts each feature."""

    def __init__(self, width: int, context: int) -> None:
        super().__init__()
        self.modulation = nn.Linear(context, 2 * width)
        nn.init.zeros_(self.modulation.bias)
        nn.init.ones_(self.modulation.bias[:width])

    def forward(self, tokens: Tensor, context: Tensor) -> Tensor:
        """`context` is [slot, context]."""
        scale, shift = self.modulation(context)[:, None, None].chunk(2, dim=-1)
        return torch.addcmul(shift, _normalised(tokens), scale)


class FixedNorm(nn.Module):
    """Figure 14's "w LN": as `AdaptiveNorm`, with the same scale and shift in all conditions."""

    def __init__(self, width: int, context: int) -> None:
        super().__init__()
        self.scale = nn.Parameter(torch.ones(width))
        self.shift = nn.Parameter(torch.zeros(width))

    def forward(self, tokens: Tensor, context: Tensor) -> Tensor:
        return torch.addcmul(self.shift, _normalised(tokens), self.scale)


class NoNorm(nn.Module):
    """Figure 14's "wo LN": the tokens pass as they are."""

    def __init__(self, width: int, context: int) -> None:
        super().__init__()

    def forward(self, tokens: Tensor, context: Tensor) -> Tensor:
        return tokens


_NORMS = {"adaptive": AdaptiveNorm, "fixed": FixedNorm, "none": NoNorm}


class EnhancedFfn(nn.Module):
    """Equation 23: widen, convolve depth-wise over (subcarrier, part), and narrow again."""

    def __init__(self, width: int, expansion: int, context: int, norm: Norm = "adaptive") -> None:
        super().__init__()
        wide = expansion * width
        self.widen = nn.Linear(width, wide)
        self.narrow = nn.Linear(wide, width)
        self.convolve = nn.Conv2d(wide, wide, 3, padding=1, groups=wide)
        # The norm after each of the three. Stored models have their weights under these names.
        self.widened = _NORMS[norm](wide, context)
        self.convolved = _NORMS[norm](wide, context)
        self.narrowed = _NORMS[norm](width, context)

    def forward(self, tokens: Tensor, context: Tensor) -> Tensor:
        wide = gelu(self.widened(self.widen(tokens), context))
        wide = self.convolve(wide.permute(0, 3, 1, 2)).permute(0, 2, 3, 1)
        wide = gelu(self.convolved(wide, context))
        return gelu(self.narrowed(self.narrow(wide), context))


class SubcarrierAttention(nn.Module):
    """Self-attention without a mask among the parts of each subcarrier."""

    def __init__(self, width: int, heads: int) -> None:
        super().__init__()
        self.heads = heads
        self.norm = nn.LayerNorm(width)
        self.project = nn.Linear(width, 3 * width)
        self.merge = nn.Linear(width, width)
        nn.init.zeros_(self.merge.bias)
        nn.init.normal_(self.merge.weight, std=_FIRST_ATTENTION_GAIN * width**-0.5)

    def forward(self, tokens: Tensor) -> Tensor:
        projected = self.project(self.norm(tokens.flatten(0, 1)))
        query, key, value = projected.unflatten(2, (3, self.heads, -1)).permute(2, 0, 3, 1, 4)
        attended = scaled_dot_product_attention(query, key, value)
        return self.merge(attended.transpose(1, 2).flatten(2)).view_as(tokens)


class Encoder(nn.Module):
    """Section III-C2: patches of `patch` values, and `conditions` for each slot, to tokens."""

    def __init__(
        self,
        patch: int,
        conditions: int,
        *,
        width: int,
        layers: int,
        heads: int,
        expansion: int,
        norm: Norm = "adaptive",
    ) -> None:
        super().__init__()
        self.width = width
        self.embed = nn.Linear(patch, width)
        # The noise level alone is used as it is; several conditions first have to interact.
        context = conditions
        self.context: nn.Module = nn.Identity()
        if conditions > 1 and norm == "adaptive":
            context = _CONTEXT
            self.context = nn.Sequential(nn.Linear(conditions, context), nn.GELU())
        self.attentions = nn.ModuleList(SubcarrierAttention(width, heads) for _ in range(layers))
        self.ffns = nn.ModuleList(
            EnhancedFfn(width, expansion, context, norm) for _ in range(layers)
        )

    def forward(self, features: Features) -> Tensor:
        tokens = self.embed(features.patches)
        context = self.context(features.condition)
        for attention, ffn in zip(self.attentions, self.ffns, strict=True):
            tokens = tokens + attention(tokens)
            tokens = tokens + ffn(tokens, context)
        return tokens


class DenseEncoder(nn.Module):
    """Figure 13's "DNN": two fully connected layers make a token of each series by itself."""

    def __init__(self, symbols: int, width: int) -> None:
        super().__init__()
        self.symbols = symbols
        self.width = width
        self.layers = nn.Sequential(nn.Linear(symbols, width), nn.GELU(), nn.Linear(width, width))

    def forward(self, features: Features) -> Tensor:
        """It sees the coarse estimate, and not the despread one."""
        return self.layers(features.patches[..., : self.symbols])


class Decoder(nn.Module):
    """A convolution, two residual blocks, and a linear layer and a convolution back to symbols.

    Each antenna is decoded alone. Kernels slide along frequency, and span the features, which
    stand for time, of both its real and its imaginary part.
    """

    def __init__(self, width: int, filters: int, symbols: int) -> None:
        super().__init__()
        self.head = _conv(2 * width, filters)
        self.blocks = nn.ModuleList(
            nn.Sequential(_conv(filters, filters), nn.ReLU(inplace=True), _conv(filters, filters))
            for _ in range(_DECODER_BLOCKS)
        )
        self.restore = nn.Conv2d(filters, 2 * symbols, 1)
        self.tail = _conv(2 * symbols, 2 * symbols)

    def forward(self, tokens: Tensor) -> Tensor:
        """Tokens to series."""
        by_antenna = tokens.unflatten(2, (2, -1)).transpose(2, 3).flatten(3)
        planes = self.head(by_antenna.permute(0, 3, 1, 2))  # [slot, filter, subcarrier, antenna]
        for block in self.blocks:
            planes = planes + block(planes)
        by_antenna = self.tail(self.restore(planes)).permute(0, 2, 3, 1)
        return by_antenna.unflatten(3, (2, -1)).transpose(2, 3).flatten(2, 3)


class PilotNetwork(nn.Module):
    """Equation 6. With `residual` it corrects the coarse estimate, and starts as that."""

    def __init__(
        self, encoder: Encoder | DenseEncoder, decoder: Decoder, *, residual: bool
    ) -> None:
        super().__init__()
        self.encoder = encoder
        self.decoder = decoder
        self.residual = residual
        if residual:
            for parameter in decoder.tail.parameters():
                nn.init.zeros_(parameter)

    def forward(self, features: Features) -> Tensor:
        return self.decode(self.encoder(features), features)

    def decode(self, tokens: Tensor, features: Features) -> Tensor:
        """The estimate as series, from the encoder's tokens for these features."""
        series = self.decoder(tokens) * features.unit
        return features.coarse + series if self.residual else series


def _normalised(tokens: Tensor) -> Tensor:
    """With mean 0 and variance 1 over all tokens and features of each slot."""
    return group_norm(tokens.flatten(1)[:, None], 1).view_as(tokens)


def _conv(inputs: int, outputs: int) -> nn.Conv2d:
    """Over three subcarriers of one antenna."""
    return nn.Conv2d(inputs, outputs, (3, 1), padding=(1, 0))
