"""The part of a training batch that one step learns from.

Neighbouring slots and subcarriers are nearly the same example. One slot and a few RB from each of
many trajectories teach more in the same time than a few whole trajectories.
"""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from chanlab.estimators.neural import Example
from chanlab.estimators.vit.features import to_channel

_LEAST_ERROR = 1e-6


@dataclass(frozen=True)
class Excerpt:
    example: Example
    slots: slice  # one of them
    band: slice
    rms: bool

    @classmethod
    def draw(cls, example: Example, subcarriers: int, earliest_slot: int, rms: bool) -> Self:
        """At random, by torch's generator. Zero `subcarriers` stands for all of them."""
        layout = example.inputs.layout
        slot = random_below(example.truth.shape[1] - earliest_slot) + earliest_slot
        band = slice(None)
        if 0 < subcarriers < layout.subcarriers:
            # Starts past the ends are moved inside, or the band's edges would seldom be seen.
            start = random_below(layout.subcarriers) - subcarriers // 2
            start = min(max(start, 0), layout.subcarriers - subcarriers)
            band = slice(start, start + subcarriers)
        return cls(example, slice(slot, slot + 1), band, rms)

    def error(self, series: Tensor) -> Tensor:
        """The weighted mean squared error of an estimate of this excerpt."""
        channel, truth = to_channel(series), self.example.truth[:, self.slots]
        weight = self.example.weight[:, self.slots]
        if self.rms:  # dividing a squared error by its root gives the gradient of that root
            squares = (channel.detach() - truth[..., self.band, :]).square()
            weight = weight * (squares.flatten(2).mean(dim=2) + _LEAST_ERROR).rsqrt()
        return replace(self.example, truth=truth, weight=weight).error(channel, self.band)


def random_below(count: int) -> int:
    return int(torch.randint(count, ()))
