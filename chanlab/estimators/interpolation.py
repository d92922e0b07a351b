"""Linear interpolation from the pilots to the whole grid, in frequency and then in time."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from chanlab.radio.arrays import Array, Index, Real, table
from chanlab.radio.interpolation import between, interpolation_matrix, neighbours
from chanlab.radio.layout import PilotLayout


@dataclass(frozen=True)
class Interpolation:
    """The weights for one layout. Call it with the pilots, as a NumPy array or a tensor."""

    left: Index  # the pilot at or below each subcarrier, [antenna, subcarrier]
    right: Index  # the pilot at or above it
    right_weight: Real  # [antenna, subcarrier]
    in_time: Real  # the weight of each pilot symbol, [symbol, pilot_symbol]

    def __call__(self, pilots: Array) -> Array:
        """Complex [..., antenna, pilot_symbol, pilot_subcarrier] to [..., symbol, subcarrier]."""
        on_pilot_symbols = between(
            pilots, self.left[:, None], self.right[:, None], self.right_weight[:, None]
        )
        return table(self.in_time, pilots) @ on_pilot_symbols

    @property
    def noise_gain(self) -> Real:
        """The share of the pilots' noise variance in each value, [antenna, symbol, subcarrier]."""
        in_frequency = self.right_weight**2 + (1 - self.right_weight) ** 2
        return (self.in_time**2).sum(axis=1)[:, None] * in_frequency[:, None]


@lru_cache(maxsize=64)
def linear_interpolation(layout: PilotLayout) -> Interpolation:
    """The interpolation from a layout's pilots to its grid.

    Beyond the outermost pilots their value is held. The result is cached, so a family may call
    `linear_interpolation(observation.layout)(observation.values)` for every estimate.
    """
    subcarriers = np.arange(layout.subcarriers)
    by_antenna = [neighbours(subcarriers, pilots) for pilots in layout.pilot_index]
    left, right, right_weight = map(np.array, zip(*by_antenna, strict=True))
    in_time = interpolation_matrix(np.arange(layout.symbols), layout.pilot_symbols)
    return Interpolation(left, right, right_weight.astype(np.float32), in_time)
