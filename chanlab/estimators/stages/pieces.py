"""The pilots cut into short runs, each with its transform to the delay domain.

Short runs keep every matrix small, whatever the band, and take any pilot positions.
"""

from dataclasses import dataclass
from functools import lru_cache
from math import ceil

import numpy as np

from chanlab.estimators.stages.arrays import Array, squared, table
from chanlab.estimators.stages.offsets import pilot_patterns
from chanlab.radio.arrays import Complex, Index, Real
from chanlab.radio.layout import PilotLayout

_LONGEST = 48  # pilots
_LEAST_OVERSAMPLING = 1.5  # the bins are a power of two, so that the C kernel can use its FFT
_BINS_RANGE = (8, 512)
_PATTERN_PERIOD = 4  # runs that start at multiples of this are alike in both DM-RS types


@dataclass(frozen=True)
class Pieces:
    """Antennas that share their pilots form one *pattern*. Their symbols are its *rows*."""

    patterns: int
    rows: int
    members: Index  # the pilots of each piece, [piece, place]; neighbours may overlap
    origins: Index  # for each pilot, its index in the flattened [piece, place]
    steering: Complex  # unit modulus, [pattern or 1, piece or 1, place, bin]
    taper: Real  # Hann, of unit mean power, [pattern or 1, piece or 1, 1, place]

    @property
    def count(self) -> int:
        """The number of pieces."""
        return len(self.members)

    @property
    def length(self) -> int:
        """The pilots in each piece."""
        return self.members.shape[1]

    @property
    def bins(self) -> int:
        """The delays in each piece's transform."""
        return self.steering.shape[-1]

    def by_pattern(self, values: Array) -> Array:
        """[slot, antenna, pilot_symbol, pilot] to [slot, pattern, row, pilot]."""
        return values.reshape(-1, self.patterns, self.rows, len(self.origins))

    def cut(self, values: Array) -> Array:
        """[slot, pattern, row, pilot] to [slot, pattern, piece, row, place]."""
        return values[..., self.members].swapaxes(2, 3)

    def join(self, values: Array) -> Array:
        """The inverse of `cut`."""
        rows = int(values.shape[3])
        flat = values.swapaxes(2, 3).reshape(-1, self.patterns, rows, self.members.size)
        return flat[..., self.origins]

    def periodogram(self, cut: Array) -> Array:
        """The mean over the rows, [slot, pattern, piece, bin]. White noise keeps its variance."""
        return squared(cut @ table(self.steering, cut)).mean(axis=3) / self.length


@lru_cache(maxsize=128)
def pieces_of(layout: PilotLayout) -> Pieces:
    """The fewest pieces of equal length that cover a layout's pilots."""
    positions = pilot_patterns(layout)
    patterns, pilots = positions.shape
    count = ceil(pilots / _LONGEST)
    length = min(pilots, _LONGEST)
    starts = np.arange(count) * (pilots - length) // max(count - 1, 1)
    rounded_up = (starts[:-1] + _PATTERN_PERIOD - 1) // _PATTERN_PERIOD * _PATTERN_PERIOD
    starts[:-1] = np.minimum(rounded_up, starts[-1])
    members = starts[:, None] + np.arange(length)

    # Each pilot is taken from the piece in whose middle it lies best.
    borders = (starts[:-1] + length + starts[1:]) // 2
    nearest = np.searchsorted(borders, np.arange(pilots), side="right")
    origins = nearest * length + np.arange(pilots) - starts[nearest]

    # Each pilot's distance from the start of its piece, in the largest step that divides them all.
    places = positions[:, members] - positions[:, members[:, :1]]
    if (places == places[:1, :1]).all():
        places = places[:1, :1]
    places //= max(1, np.gcd.reduce(places, axis=None))
    needed = _LEAST_OVERSAMPLING * (places.max() + 1)
    bins = int(np.clip(2 ** np.ceil(np.log2(needed)), *_BINS_RANGE))
    roots = np.exp(2j * np.pi * np.arange(bins) / bins).astype(np.complex64)
    steering = roots[places[..., None] * np.arange(bins) % bins]

    taper = np.sin(np.pi * (places + 1) / (places[..., -1:] + 2)) ** 2
    taper /= np.sqrt((taper**2).mean(axis=-1, keepdims=True))
    rows = layout.antennas // patterns * len(layout.pilot_symbols)
    return Pieces(patterns, rows, members, origins, steering, taper[:, :, None].astype(np.float32))
