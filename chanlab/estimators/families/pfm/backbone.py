"""Section III-B: the causal transformer that reads one series at a time.

It computes what TimesFM 1.0 does ("A decoder-only foundation model for time-series forecasting"),
and its attributes are named as the keys of that model's checkpoint.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn.functional import linear, pad, relu, scaled_dot_product_attention, softplus

_NORM_EPSILON = 1e-6
_LEAST_DEVIATION = 1e-3  # series have about unit power; a flatter one is not magnified further
_LONGEST_TIMESCALE = 10_000
_FREQUENCY_CLASSES = 3  # TimesFM's sampling rates; symbols belong to the first, the fastest


@dataclass(frozen=True)
class Summary:
    """What is known of each series, all [..., feature]."""

    hidden: Tensor  # of its last patch
    mean: Tensor
    deviation: Tensor


class ResidualBlock(nn.Module):
    """Equations 10, 12 and 14."""

    def __init__(self, inputs: int, hidden: int, outputs: int) -> None:
        super().__init__()
        self.hidden_layer = nn.Sequential(nn.Linear(inputs, hidden), nn.SiLU())
        self.output_layer = nn.Linear(hidden, outputs)
        self.residual_layer = nn.Linear(inputs, outputs)

    def forward(self, features: Tensor, gate: Tensor | None = None) -> Tensor:
        hidden = self.hidden_layer(features)
        if gate is not None:
            hidden = hidden * gate
        return self.output_layer(hidden) + self.residual_layer(features)


class CausalAttention(nn.Module):
    """Equations 20 to 22, with a learned scale for each dimension of the queries."""

    def __init__(self, width: int, heads: int) -> None:
        super().__init__()
        self.width, self.heads = width, heads
        self.scaling = nn.Parameter(torch.zeros(width // heads))
        self.qkv_proj, self.o_proj = nn.Linear(width, 3 * width), nn.Linear(width, width)

    def forward(self, tokens: Tensor) -> Tensor:
        if tokens.shape[1] == 1:  # a lone patch attends to itself, whatever its query and key
            values = slice(2 * self.width, None)
            heard = linear(tokens, self.qkv_proj.weight[values], self.qkv_proj.bias[values])
            return self.o_proj(heard)
        projected = self.qkv_proj(tokens).unflatten(2, (3, self.heads, -1))
        query, key, value = projected.permute(2, 0, 3, 1, 4)
        query = query * (softplus(self.scaling) / math.log(2))
        heard = scaled_dot_product_attention(query, key, value, is_causal=True)
        return self.o_proj(heard.transpose(1, 2).flatten(2))


class Mlp(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.layer_norm = nn.LayerNorm(width, _NORM_EPSILON)
        self.gate_proj, self.down_proj = nn.Linear(width, width), nn.Linear(width, width)

    def forward(self, tokens: Tensor) -> Tensor:
        return self.down_proj(relu(self.gate_proj(self.layer_norm(tokens))))


class Layer(nn.Module):
    def __init__(self, width: int, heads: int) -> None:
        super().__init__()
        self.input_layernorm = nn.RMSNorm(width, _NORM_EPSILON)
        self.self_attn, self.mlp = CausalAttention(width, heads), Mlp(width)

    def forward(self, tokens: Tensor) -> Tensor:
        tokens = tokens + self.self_attn(self.input_layernorm(tokens))
        return tokens + self.mlp(tokens)


class Backbone(nn.Module):
    def __init__(self, *, patch: int, width: int, layers: int, heads: int) -> None:
        super().__init__()
        self.patch, self.width = patch, width
        self.input_ff_layer = ResidualBlock(2 * patch, width, width)
        self.freq_emb = nn.Embedding(_FREQUENCY_CLASSES, width)
        nn.init.zeros_(self.freq_emb.weight)
        stack = nn.Sequential(*(Layer(width, heads) for _ in range(layers)))
        self.stacked_transformer = nn.ModuleDict({"layers": stack})

    def forward(self, series: Tensor) -> Summary:
        """Standardise each series, [..., symbol], and read it."""
        mean = series.mean(dim=-1, keepdim=True)
        centred = series - mean
        deviation = centred.square().mean(dim=-1, keepdim=True).clamp(_LEAST_DEVIATION**2).sqrt()
        last = self.read((centred / deviation).flatten(0, -2))[:, -1]
        return Summary(last.unflatten(0, series.shape[:-1]), mean, deviation)

    def read(self, series: Tensor) -> Tensor:
        """[series, symbol] to [series, patch, width]. Padding comes first, and is flagged by 1."""
        padding = (-series.shape[1] % self.patch, 0)
        values, flags = pad(series, padding), pad(torch.zeros_like(series), padding, value=1.0)
        patches = torch.cat([each.unflatten(1, (-1, self.patch)) for each in (values, flags)], 2)
        offsets = _positions(patches.shape[1], self.width, series.device) + self.freq_emb.weight[0]
        return self.stacked_transformer["layers"](self.input_ff_layer(patches) + offsets)


def _positions(count: int, width: int, device: torch.device) -> Tensor:
    """Equation 11, [patch, width]: the sines, and then the cosines."""
    rates = _LONGEST_TIMESCALE ** -torch.linspace(0, 1, width // 2, device=device)
    angles = torch.arange(count, device=device)[:, None] * rates
    return torch.cat([angles.sin(), angles.cos()], dim=1)
