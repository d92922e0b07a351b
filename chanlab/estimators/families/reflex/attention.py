"""Attention along one axis, and the position biases of its logits (section III-C)."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional


class AxialAttention(nn.Module):
    """Equation 13 along one axis of [..., feature]; all the other axes are batch."""

    def __init__(self, width: int, heads: int, axis: int) -> None:
        super().__init__()
        self.heads, self.axis = heads, axis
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
        weights = (logits if bias is None else logits.add_(bias)).softmax(dim=-1)
        heard = (value.mT @ weights.mT).permute(0, 3, 1, 2).flatten(2)
        return self.merge(heard).view(along.shape).movedim(-2, self.axis)

    def _between_two(self, features: Tensor) -> Tensor:
        """The softmax of two logits is the sigmoid of their difference."""
        query, key, value = self._heads(features)
        own = (query * (key - key.flip(self.axis))).sum(dim=-1, keepdim=True).sigmoid()
        other = value.flip(self.axis)
        return self.merge((other + own * (value - other)).flatten(-2))

    def _heads(self, features: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The scaled query, the key and the value, each [..., head, feature]."""
        query, key, value = self.project(features).unflatten(-1, (3, self.heads, -1)).unbind(-3)
        return query * query.shape[-1] ** -0.5, key, value


class FrequencyBias(nn.Module):
    """Equations 14 to 17: for each three heads, one even and two odd curves of the offset."""

    def __init__(self, heads: int) -> None:
        super().__init__()
        triplets = heads // 3
        # The even curves start with half-widths from 6 subcarriers up.
        alpha = 1 / (6 * 3.0 ** torch.arange(triplets))
        self.alpha = nn.Parameter(alpha.expm1().log())  # before the softplus
        self.beta = nn.Parameter(torch.zeros(triplets))  # before the sigmoid
        self.eta = nn.Parameter(torch.full((triplets,), 6.0))

    def forward(self, subcarriers: Tensor) -> Tensor:
        """[pilot] to [head, pilot, pilot]."""
        alpha, beta, eta = (p[:, None, None] for p in (self.alpha, self.beta, self.eta))
        u = functional.softplus(alpha) * (subcarriers[:, None] - subcarriers)
        even = eta * (1 / (1 + u**2) - beta.sigmoid())
        odd = eta * u / (1 + u**2)
        return torch.stack([even, odd, -odd], dim=1).flatten(0, 1)


class ArrayBias(nn.Module):
    """One learned logit for each head and each offset in columns and rows."""

    entry: Tensor

    def __init__(self, heads: int, columns: int, rows: int) -> None:
        super().__init__()
        place = torch.cartesian_prod(torch.arange(columns), torch.arange(rows))
        column, row = (place[:, None] - place + place[-1]).unbind(-1)
        self.register_buffer("entry", column * (2 * rows - 1) + row, persistent=False)
        offsets = (2 * columns - 1, 2 * rows - 1)
        self.table = nn.Parameter(torch.zeros(heads, math.prod(offsets)))

    def forward(self) -> Tensor:
        """[head, element, element]"""
        return self.table[:, self.entry]
