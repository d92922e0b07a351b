"""Sections III-C2 and III-C3: the transformer encoder and the convolutional decoder.

Tokens are [slot, subcarrier, part, width], one for each series. No weight depends on the number
of antennas or subcarriers.
"""

import torch
from torch import Tensor, nn
from torch.nn.functional import gelu, group_norm, scaled_dot_product_attention

from chanlab.estimators.families.vit.features import Features

_CONTEXT = 32


class AdaptiveNorm(nn.Module):
    """Normalises a slot's tokens as a whole; the condition scales and shifts each feature."""

    def __init__(self, width: int, context: int) -> None:
        super().__init__()
        self.modulation = nn.Linear(context, 2 * width)
        nn.init.zeros_(self.modulation.bias)
        nn.init.ones_(self.modulation.bias[:width])

    def forward(self, tokens: Tensor, context: Tensor) -> Tensor:
        scale, shift = self.modulation(context)[:, None, None].chunk(2, dim=-1)
        normal = group_norm(tokens.flatten(1)[:, None], 1).view_as(tokens)
        return torch.addcmul(shift, normal, scale)


class EnhancedFfn(nn.Module):
    """Equation 23: widen, convolve depth-wise over (subcarrier, part), and narrow again."""

    def __init__(self, width: int, expansion: int, context: int) -> None:
        super().__init__()
        wide = expansion * width
        self.widen, self.narrow = nn.Linear(width, wide), nn.Linear(wide, width)
        self.convolve = nn.Conv2d(wide, wide, 3, padding=1, groups=wide)
        self.widened, self.convolved = AdaptiveNorm(wide, context), AdaptiveNorm(wide, context)
        self.narrowed = AdaptiveNorm(width, context)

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
        self.project, self.merge = nn.Linear(width, 3 * width), nn.Linear(width, width)
        nn.init.zeros_(self.merge.bias)
        nn.init.normal_(self.merge.weight, std=0.1 * width**-0.5)

    def forward(self, tokens: Tensor) -> Tensor:
        projected = self.project(self.norm(tokens.flatten(0, 1)))
        query, key, value = projected.unflatten(2, (3, self.heads, -1)).permute(2, 0, 3, 1, 4)
        heard = scaled_dot_product_attention(query, key, value)
        return self.merge(heard.transpose(1, 2).flatten(2)).view_as(tokens)


class Encoder(nn.Module):
    def __init__(
        self, patch: int, conditions: int, *, width: int, layers: int, heads: int, expansion: int
    ) -> None:
        super().__init__()
        self.embed = nn.Linear(patch, width)
        # The noise level alone is used as it is; several conditions first have to interact.
        context = 1 if conditions == 1 else _CONTEXT
        self.context = (
            nn.Identity()
            if conditions == 1
            else nn.Sequential(nn.Linear(conditions, context), nn.GELU())
        )
        self.attentions = nn.ModuleList(SubcarrierAttention(width, heads) for _ in range(layers))
        self.ffns = nn.ModuleList(EnhancedFfn(width, expansion, context) for _ in range(layers))

    def forward(self, features: Features) -> Tensor:
        tokens = self.embed(features.patches)
        context = self.context(features.condition)
        for attention, ffn in zip(self.attentions, self.ffns, strict=True):
            tokens = tokens + attention(tokens)
            tokens = tokens + ffn(tokens, context)
        return tokens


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
            for _ in range(2)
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

    def __init__(self, encoder: Encoder, decoder: Decoder, *, residual: bool) -> None:
        super().__init__()
        self.encoder, self.decoder, self.residual = encoder, decoder, residual
        if residual:
            for parameter in decoder.tail.parameters():
                nn.init.zeros_(parameter)

    def forward(self, features: Features) -> Tensor:
        return self.decode(self.encoder(features), features)

    def decode(self, tokens: Tensor, features: Features) -> Tensor:
        series = self.decoder(tokens) * features.unit
        return features.coarse + series if self.residual else series


def _conv(inputs: int, outputs: int) -> nn.Conv2d:
    return nn.Conv2d(inputs, outputs, (3, 1), padding=(1, 0))
