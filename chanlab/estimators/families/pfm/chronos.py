"""Chronos-Bolt as a backbone. It is not the paper's backbone, which is TimesFM.

Chronos-Bolt is a T5 transformer. Its encoder reads all patches and one learned register token,
without a causal mask. Its decoder has a single token, which attends to the encoder's, and whose
final state the forecasting head reads. This module computes the same without the `transformers`
package, and without dropout. Tokens are [series, token, width].
"""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import relu

from chanlab.estimators.families.pfm.backbone import ResidualBlock, SeriesReader, to_patches

# What all published sizes have in common. A checkpoint with other values is refused.
NORM_EPSILON = 1e-6
DISTANCE_BUCKETS = 32  # half for earlier tokens and half for later ones
LONGEST_DISTANCE = 128  # tokens that are further apart share the last bucket

_START_TOKEN = 0
_REGISTER_TOKEN = 1


class Attention(nn.Module):
    """T5's attention, which has no biases and does not scale its scores."""

    def __init__(self, width: int, heads: int, head_width: int) -> None:
        super().__init__()
        self.heads = heads
        self.norm = nn.RMSNorm(width, NORM_EPSILON)
        self.query = nn.Linear(width, heads * head_width, bias=False)
        self.key = nn.Linear(width, heads * head_width, bias=False)
        self.value = nn.Linear(width, heads * head_width, bias=False)
        self.merge = nn.Linear(heads * head_width, width, bias=False)
        # As in T5, the usual division of the scores is folded into the queries' first weights.
        nn.init.normal_(self.query.weight, std=(width * head_width) ** -0.5)

    def forward(
        self, tokens: Tensor, *, source: Tensor | None = None, bias: Tensor | None = None
    ) -> Tensor:
        """What `tokens` read from `source`, or from each other. `bias` is [head, query, key]."""
        normalised = self.norm(tokens)
        if source is None:
            source = normalised
        query = self._by_head(self.query(normalised))
        key = self._by_head(self.key(source))
        value = self._by_head(self.value(source))
        # A slot is two tokens. For so few, products and sums are quicker than matrix products.
        scores = (query[:, :, :, None] * key[:, :, None]).sum(dim=4)  # [series, head, query, key]
        if bias is not None:
            scores = scores + bias
        attended = (scores.softmax(dim=3)[..., None] * value[:, :, None]).sum(dim=3)
        return self.merge(attended.transpose(1, 2).flatten(2))

    def _by_head(self, projected: Tensor) -> Tensor:
        return projected.unflatten(2, (self.heads, -1)).transpose(1, 2)


class LoneAttention(nn.Module):
    """Self-attention of a single token, which reads its own value whatever its query and key."""

    def __init__(self, width: int, heads: int, head_width: int) -> None:
        super().__init__()
        self.norm = nn.RMSNorm(width, NORM_EPSILON)
        self.value = nn.Linear(width, heads * head_width, bias=False)
        self.merge = nn.Linear(heads * head_width, width, bias=False)

    def forward(self, token: Tensor) -> Tensor:
        return self.merge(self.value(self.norm(token)))


class FeedForward(nn.Module):
    """Two layers that treat each token alone."""

    def __init__(self, width: int, ffn_width: int) -> None:
        super().__init__()
        self.norm = nn.RMSNorm(width, NORM_EPSILON)
        self.widen = nn.Linear(width, ffn_width, bias=False)
        self.narrow = nn.Linear(ffn_width, width, bias=False)

    def forward(self, tokens: Tensor) -> Tensor:
        return self.narrow(relu(self.widen(self.norm(tokens)), inplace=True))


class EncoderLayer(nn.Module):
    """Attention among all tokens, and the feed-forward network."""

    def __init__(self, width: int, heads: int, head_width: int, ffn_width: int) -> None:
        super().__init__()
        self.attention = Attention(width, heads, head_width)
        self.ffn = FeedForward(width, ffn_width)

    def forward(self, tokens: Tensor, bias: Tensor) -> Tensor:
        tokens = tokens + self.attention(tokens, bias=bias)
        return tokens + self.ffn(tokens)


class DecoderLayer(nn.Module):
    """The decoder's token attends to itself and to the encoder's tokens, and is fed forward."""

    def __init__(self, width: int, heads: int, head_width: int, ffn_width: int) -> None:
        super().__init__()
        self.attention = LoneAttention(width, heads, head_width)
        self.cross_attention = Attention(width, heads, head_width)
        self.ffn = FeedForward(width, ffn_width)

    def forward(self, token: Tensor, encoded: Tensor) -> Tensor:
        token = token + self.attention(token)
        token = token + self.cross_attention(token, source=encoded)
        return token + self.ffn(token)


class ChronosBolt(SeriesReader):
    """The input block, and the first `layers` of both the encoder and the decoder.

    A token is `patch` symbols. `width`, `head_width` and `ffn_width` are T5's d_model, d_kv and
    d_ff.
    """

    least_deviation = 1e-5  # Chronos-Bolt's own, for a constant series
    activation = nn.ReLU

    def __init__(
        self, *, patch: int, width: int, layers: int, heads: int, head_width: int, ffn_width: int
    ) -> None:
        super().__init__()
        self.patch = patch
        self.width = width
        sizes = (width, heads, head_width, ffn_width)
        self.embed = ResidualBlock(2 * patch, ffn_width, width, self.activation)
        self.special_tokens = nn.Embedding(2, width)
        self.distance_bias = nn.Embedding(DISTANCE_BUCKETS, heads)
        nn.init.zeros_(self.distance_bias.weight)
        self.encoder = nn.ModuleList(EncoderLayer(*sizes) for _ in range(layers))
        self.encoder_norm = nn.RMSNorm(width, NORM_EPSILON)
        self.decoder = nn.ModuleList(DecoderLayer(*sizes) for _ in range(layers))
        self.decoder_norm = nn.RMSNorm(width, NORM_EPSILON)

    def final_state(self, series: Tensor) -> Tensor:
        """That of the decoder's token."""
        encoded = self._encode(series)
        # One token for all series, until it has attended to them.
        token = self.special_tokens.weight[_START_TOKEN][None, None]
        for layer in self.decoder:
            token = layer(token, encoded)
        return self.decoder_norm(token)[:, 0]

    def input_adapter(self) -> nn.Module:
        return self.embed

    def _encode(self, series: Tensor) -> Tensor:
        patches = self.embed(torch.cat(to_patches(series, self.patch), dim=2))
        register = self.special_tokens.weight[_REGISTER_TOKEN].expand_as(patches[:, :1])
        tokens = torch.cat([patches, register], dim=1)
        places = range(int(tokens.shape[1]))
        buckets = [[_bucket(key - query) for key in places] for query in places]
        bias = self.distance_bias(torch.tensor(buckets, device=series.device)).permute(2, 0, 1)
        for layer in self.encoder:
            tokens = layer(tokens, bias)
        return self.encoder_norm(tokens)


def _bucket(offset: int) -> int:
    """T5's class of a key that is `offset` tokens after its query.

    In each direction, half the buckets hold one distance each. The others widen logarithmically.
    """
    per_direction = DISTANCE_BUCKETS // 2
    exact = per_direction // 2
    bucket = abs(offset)
    if bucket >= exact:
        share = math.log2(bucket / exact) / math.log2(LONGEST_DISTANCE / exact)
        bucket = min(exact + int(share * (per_direction - exact)), per_direction - 1)
    return bucket + per_direction if offset > 0 else bucket
