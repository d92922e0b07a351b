"""Linear interpolation from the pilots to the whole grid, in frequency and then in time."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from chanlab.radio.arrays import Complex, Index, Real
from chanlab.radio.layout import PilotLayout


@dataclass(frozen=True)
class Interpolation:
    """Beyond the outermost pilots their value is held: extending a slope amplifies noise."""

    left: Index  # the pilot at or below each subcarrier, [antenna, subcarrier]
    right: Index
    right_weight: Real  # [antenna, subcarrier]
    in_time: Real  # [symbol, pilot_symbol]

    def __call__(self, pilots: Complex) -> Complex:
        """[batch, slot, antenna, pilot_symbol, pilot_subcarrier] to [..., symbol, subcarrier]."""
        left = np.take_along_axis(pilots, self.left[None, None, :, None], axis=-1)
        right = np.take_along_axis(pilots, self.right[None, None, :, None], axis=-1)
        return self.in_time @ (left + self.right_weight[:, None] * (right - left))

    @property
    def noise_gain(self) -> Real:
        """The share of the pilots' noise variance in each value, [antenna, symbol, subcarrier]."""
        in_frequency = self.right_weight**2 + (1 - self.right_weight) ** 2
        return (self.in_time**2).sum(axis=1)[:, None] * in_frequency[:, None]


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
