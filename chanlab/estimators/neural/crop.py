"""The part of a training batch that one step learns from.

Neighbouring slots, antennas and subcarriers are nearly the same example. A little of each of many
trajectories teaches more in the same time than a few whole trajectories.
"""

from dataclasses import dataclass, field

import numpy as np
from torch import Tensor


@dataclass(frozen=True)
class Crop:
    """A part of a channel, the same for every trajectory of a batch. The default is all of it.

    Attributes:
        slots: Consecutive slots.
        band: Consecutive subcarriers.
        antennas: The indices of some antennas, or None for all.
    """

    slots: slice = field(default_factory=lambda: slice(None))
    band: slice = field(default_factory=lambda: slice(None))
    antennas: list[int] | None = None

    def of(self, channel: Tensor) -> Tensor:
        """This part of a channel, [batch, slot, antenna, symbol, subcarrier, 2]."""
        return self.within_slots(channel[:, self.slots])

    def within_slots(self, channel: Tensor) -> Tensor:
        """As `of`, for a channel that has only this crop's slots."""
        channel = channel[..., self.band, :]
        return channel if self.antennas is None else channel[:, :, self.antennas]


WHOLE = Crop()


def random_slots(rng: np.random.Generator, length: int, slots: int, earliest: int = 0) -> slice:
    """`length` consecutive slots out of `slots`, none before `earliest`. Length 0 takes all."""
    if not 0 < length <= slots - earliest:
        return slice(earliest, slots)
    start = int(rng.integers(earliest, slots - length + 1))
    return slice(start, start + length)


def random_band(rng: np.random.Generator, width: int, subcarriers: int) -> slice:
    """`width` consecutive subcarriers out of `subcarriers`. Width 0 takes all."""
    if not 0 < width < subcarriers:
        return slice(None)
    # Bands that reach past an end are moved inside, or the edges would seldom be seen.
    centre = int(rng.integers(subcarriers))
    start = min(max(centre - width // 2, 0), subcarriers - width)
    return slice(start, start + width)
