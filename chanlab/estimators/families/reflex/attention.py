"""Attention along one axis, and the position biases of its logits (section III-C)."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional

# The first even curve starts with this half-width, and each further one is three times as wide.
_FIRST_HALF_WIDTH_SUBCARRIERS = 6
_FIRST_ETA = 6.0  # large enough that attention starts on the neighbouring subcarriers


class AxialAttention(nn.Module):
    """Equation 13 along one axis of [..., feature]; all the other axes are batch."""

    def __init__(self, width: int, heads: int, axis: int) -> None:
        super().__init__()
        self.heads = heads
        self.axis = axis
        self.project = nn.Linear(width, 3 * width)
        self.merge = nn.Linear(width, width)

    def forward(self, features: Tensor, bias: Tensor | None = None) -> Tensor:
        """`bias` is [head, query, key]."""
        if features.shape[self.axis] == 2 and bias is None:
            return self._between_two(features)
        along = features.movedim(self.axis, -2)
        query, key, value = (part.transpose(1, 2) for part in self._heads(along.flatten(0, -3)))
        # Written out: with a learned bias and narrow heads, torch's fused attention is slower.
        logits = query @ key.mT
        if bias is not None:
            logits.add_(bias)
        weights = logits.softmax(dim=-1)
        attended = (value.mT @ weights.mT).permute(0, 3, 1, 2).flatten(2)
        return self.merge(attended).view(along.shape).movedim(-2, self.axis)

    def _between_two(self, features: Tensor) -> Tensor:
        """The softmax of two logits is the sigmoid of their difference."""
        query, key, value = self._heads(features)
        own_weight = (query * (key - key.flip(self.axis))).sum(dim=-1, keepdim=True).sigmoid()
        other = value.flip(self.axis)
        attended = other + own_weight * (value - other)
        return self.merge(attended.flatten(-2))

    def _heads(self, features: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The scaled query, the key and the value, each [..., head, feature]."""
        query, key, value = self.project(features).unflatten(-1, (3, self.heads, -1)).unbind(-3)
        return query * query.shape[-1] ** -0.5, key, value


class FrequencyBias(nn.Module):
    """Equations 14 to 17: for each three heads, one even and two odd curves of the offset."""

    def __init__(self, heads: int) -> None:
        super().__init__()
        triplets = heads // 3
        alpha = 1 / (_FIRST_HALF_WIDTH_SUBCARRIERS * 3.0 ** torch.arange(triplets))
        self.alpha = nn.Parameter(alpha.expm1().log())  # before the softplus
        self.beta = nn.Parameter(torch.zeros(triplets))  # before the sigmoid
        self.eta = nn.Parameter(torch.full((triplets,), _FIRST_ETA))

    def forward(self, subcarriers: Tensor) -> Tensor:
        """[pilot] to [head, pilot, pilot]."""
        alpha = functional.softplus(self.alpha)[:, None, None]
        beta = self.beta.sigmoid()[:, None, None]
        eta = self.eta[:, None, None]
        u = alpha * (subcarriers[:, None] - subcarriers)  # equation 14
        even = eta * (1 / (1 + u**2) - beta)  # equation 15
        odd = eta * u / (1 + u**2)  # equation 16
        return torch.stack([even, odd, -odd], dim=1).flatten(0, 1)


class ArrayBias(nn.Module):
    """One learned logit for each head and each offset in columns and rows."""

    entry: Tensor  # the table's column for each pair of elements, [element, element]

    def __init__(self, heads: int, columns: int, rows: int) -> None:
        super().__init__()
        place = torch.cartesian_prod(torch.arange(columns), torch.arange(rows))
        # The offset between two elements, shifted so that the most negative one is zero.
        column, row = (place[:, None] - place + place[-1]).unbind(-1)
        self.register_buffer("entry", column * (2 * rows - 1) + row, persistent=False)
        offsets = (2 * columns - 1, 2 * rows - 1)
        self.table = nn.Parameter(torch.zeros(heads, math.prod(offsets)))

    def forward(self) -> Tensor:
        """[head, element, element]"""
        return self.table[:, self.entry]
