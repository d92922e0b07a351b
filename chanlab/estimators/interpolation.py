"""Linear interpolation from the pilots to the whole grid, in frequency and then in time."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from chanlab.estimators.stages.arrays import Array, table
from chanlab.radio.arrays import Index, Real
from chanlab.radio.layout import PilotLayout


@dataclass(frozen=True)
class Interpolation:
    """Beyond the outermost pilots their value is held: extending a slope amplifies noise."""

    left: Index  # the pilot at or below each subcarrier, [antenna, subcarrier]
    right: Index
    right_weight: Real  # [antenna, subcarrier]
    in_time: Real  # [symbol, pilot_symbol]

    def __call__(self, pilots: Array) -> Array:
        """Complex [..., antenna, pilot_symbol, pilot_subcarrier] to [..., symbol, subcarrier]."""
        across = between(
            pilots, self.left[:, None], self.right[:, None], self.right_weight[:, None]
        )
        return table(self.in_time, pilots) @ across

    @property
    def noise_gain(self) -> Real:
        """The share of the pilots' noise variance in each value, [antenna, symbol, subcarrier]."""
        in_frequency = self.right_weight**2 + (1 - self.right_weight) ** 2
        return (self.in_time**2).sum(axis=1)[:, None] * in_frequency[:, None]


def between(pilots: Array, left: Index, right: Index, right_weight: Real) -> Array:
    """Mix two pilots of the same symbol for each place, [antenna, pilot_symbol or 1, place]."""
    antennas, symbols, count = map(int, pilots.shape[-3:])
    starts = count * np.arange(antennas * symbols).reshape(antennas, symbols, 1)
    flat = pilots.reshape(*pilots.shape[:-3], antennas * symbols * count)
    below = flat[..., starts + left]
    above = flat[..., starts + right]
    return below + (above - below) * table(right_weight, pilots)


@lru_cache(maxsize=64)
def linear_interpolation(layout: PilotLayout) -> Interpolation:
    count = layout.pilot_index.shape[1]
    subcarriers, symbols = np.arange(layout.subcarriers), np.arange(layout.symbols)
    place = np.array([np.interp(subcarriers, row, np.arange(count)) for row in layout.pilot_index])
    left = place.astype(np.int64)
    units = np.eye(len(layout.pilot_symbols))
    in_time = np.stack([np.interp(symbols, layout.pilot_symbols, unit) for unit in units], axis=1)
    return Interpolation(
        left=left,
        right=np.minimum(left + 1, count - 1),
        right_weight=(place - left).astype(np.float32),
        in_time=in_time.astype(np.float32),
    )
