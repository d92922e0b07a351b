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


@dataclass(frozen=True)
class Excerpt:
    example: Example
    slots: slice  # one of them
    band: slice

    @classmethod
    def draw(cls, example: Example, subcarriers: int, earliest_slot: int = 0) -> Self:
        """At random, by torch's generator. Zero `subcarriers` stands for all of them."""
        layout = example.inputs.layout
        slot = random_below(example.truth.shape[1] - earliest_slot) + earliest_slot
        band = slice(None)
        if 0 < subcarriers < layout.subcarriers:
            # Starts past the ends are moved inside, or the band's edges would seldom be seen.
            start = random_below(layout.subcarriers) - subcarriers // 2
            start = min(max(start, 0), layout.subcarriers - subcarriers)
            band = slice(start, start + subcarriers)
        return cls(example, slice(slot, slot + 1), band)

    def error(self, series: Tensor) -> Tensor:
        """The weighted mean squared error of an estimate of this excerpt."""
        whole, slots = self.example, self.slots
        part = replace(whole, truth=whole.truth[:, slots], weight=whole.weight[:, slots])
        return part.error(to_channel(series), self.band)


def random_below(count: int) -> int:
    return int(torch.randint(count, ()))
