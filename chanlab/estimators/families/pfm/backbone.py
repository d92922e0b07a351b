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
_LONGEST_TIMESCALE = 10_000  # of the positional encoding, in patches
_FREQUENCY_CLASSES = 3  # TimesFM's sampling rates; symbols belong to the first, the fastest


@dataclass(frozen=True)
class Summary:
    """What a backbone has found out about each series."""

    hidden: Tensor  # [..., width]: the state from which a head forecasts the standardised series
    mean: Tensor  # [..., 1]
    deviation: Tensor  # [..., 1]: the standard deviation


class SeriesReader(nn.Module):
    """A backbone: it standardises each time series, cuts it into patches and reads those."""

    width: int  # of the hidden state
    least_deviation: float  # a flatter series is divided by this, and not by its own deviation
    activation: type[nn.Module]  # of its residual blocks, and so of its forecasting head

    def forward(self, series: Tensor) -> Summary:
        """Read each series, [..., symbol], by itself."""
        mean = series.mean(dim=-1, keepdim=True)
        centred = series - mean
        variance = centred.square().mean(dim=-1, keepdim=True)
        deviation = variance.clamp(min=self.least_deviation**2).sqrt()
        hidden = self.final_state((centred / deviation).flatten(0, -2))
        return Summary(hidden.unflatten(0, series.shape[:-1]), mean, deviation)

    def final_state(self, series: Tensor) -> Tensor:
        """Standardised series, [series, symbol], to their hidden states, [series, width]."""
        raise NotImplementedError

    def input_adapter(self) -> nn.Module:
        """The block that turns a patch into a token."""
        raise NotImplementedError


class ResidualBlock(nn.Module):
    """Equations 10, 12 and 14: two layers with an activation, beside a linear bypass."""

    def __init__(
        self, inputs: int, hidden: int, outputs: int, activation: type[nn.Module] = nn.SiLU
    ) -> None:
        super().__init__()
        self.hidden_layer = nn.Sequential(nn.Linear(inputs, hidden), activation())
        self.output_layer = nn.Linear(hidden, outputs)
        self.residual_layer = nn.Linear(inputs, outputs)

    def forward(self, features: Tensor, gate: Tensor | None = None) -> Tensor:
        """[..., inputs] to [..., outputs]. `gate` multiplies the hidden layer."""
        hidden = self.hidden_layer(features)
        if gate is not None:
            hidden = hidden * gate
        return self.output_layer(hidden) + self.residual_layer(features)


class CausalAttention(nn.Module):
    """Equations 20 to 22, with a learned scale for each dimension of the queries."""

    def __init__(self, width: int, heads: int) -> None:
        super().__init__()
        self.width = width
        self.heads = heads
        self.scaling = nn.Parameter(torch.zeros(width // heads))
        self.qkv_proj = nn.Linear(width, 3 * width)
        self.o_proj = nn.Linear(width, width)

    def forward(self, tokens: Tensor) -> Tensor:
        """Tokens are [series, patch, width]."""
        if tokens.shape[1] == 1:  # a lone patch attends to itself, whatever its query and key
            values = slice(2 * self.width, None)
            attended = linear(tokens, self.qkv_proj.weight[values], self.qkv_proj.bias[values])
            return self.o_proj(attended)
        projected = self.qkv_proj(tokens).unflatten(2, (3, self.heads, -1))
        query, key, value = projected.permute(2, 0, 3, 1, 4)
        query = query * (softplus(self.scaling) / math.log(2))
        attended = scaled_dot_product_attention(query, key, value, is_causal=True)
        return self.o_proj(attended.transpose(1, 2).flatten(2))


class Mlp(nn.Module):
    """The feed-forward network of a layer, which treats each token alone."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.layer_norm = nn.LayerNorm(width, _NORM_EPSILON)
        self.gate_proj = nn.Linear(width, width)
        self.down_proj = nn.Linear(width, width)

    def forward(self, tokens: Tensor) -> Tensor:
        return self.down_proj(relu(self.gate_proj(self.layer_norm(tokens))))


class Layer(nn.Module):
    """Causal attention and then the feed-forward network, each added to its input."""

    def __init__(self, width: int, heads: int) -> None:
        super().__init__()
        self.input_layernorm = nn.RMSNorm(width, _NORM_EPSILON)
        self.self_attn = CausalAttention(width, heads)
        self.mlp = Mlp(width)

    def forward(self, tokens: Tensor) -> Tensor:
        tokens = tokens + self.self_attn(self.input_layernorm(tokens))
        return tokens + self.mlp(tokens)


class Backbone(SeriesReader):
    """TimesFM's input block and `layers` of its transformer. A token is `patch` symbols."""

    least_deviation = _LEAST_DEVIATION
    activation = nn.SiLU

    def __init__(self, *, patch: int, width: int, layers: int, heads: int) -> None:
        super().__init__()
        self.patch = patch
        self.width = width
        self.input_ff_layer = ResidualBlock(2 * patch, width, width)
        self.freq_emb = nn.Embedding(_FREQUENCY_CLASSES, width)
        nn.init.zeros_(self.freq_emb.weight)
        stack = nn.Sequential(*(Layer(width, heads) for _ in range(layers)))
        self.stacked_transformer = nn.ModuleDict({"layers": stack})

    def final_state(self, series: Tensor) -> Tensor:
        """That of the last patch, which has seen all others."""
        return self.read(series)[:, -1]

    def input_adapter(self) -> nn.Module:
        return self.input_ff_layer

    def read(self, series: Tensor) -> Tensor:
        """[series, symbol] to [series, patch, width]."""
        values, observed = to_patches(series, self.patch)
        tokens = self.input_ff_layer(torch.cat([values, 1 - observed], dim=2))
        positions = _positions(tokens.shape[1], self.width, series.device)
        return self.stacked_transformer["layers"](tokens + (positions + self.freq_emb.weight[0]))


def to_patches(series: Tensor, length: int) -> tuple[Tensor, Tensor]:
    """Cut [series, symbol] into [series, patch, length], with zeros in front to fill the first.

    The second result has the same shape, and is 1 at the series' own values and 0 at the padding.
    """
    padding = (-series.shape[1] % length, 0)
    values = pad(series, padding)
    observed = pad(torch.ones_like(series), padding)
    return values.unflatten(1, (-1, length)), observed.unflatten(1, (-1, length))


def _positions(count: int, width: int, device: torch.device) -> Tensor:
    """Equation 11, [patch, width]: the sines, and then the cosines."""
    rates = _LONGEST_TIMESCALE ** -torch.linspace(0, 1, width // 2, device=device)
    angles = torch.arange(count, device=device)[:, None] * rates
    return torch.cat([angles.sin(), angles.cos()], dim=1)
