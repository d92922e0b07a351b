"""Pilots averaged into evenly spaced cells, which gives every DM-RS the same Toeplitz form.

A cell is as wide as it can be while the cells still tell all plausible delays apart: six
subcarriers in NR. Nothing here is larger than the band, so a new layout costs no noticeable time.
"""

import math
from collections import Counter
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from chanlab.estimators.stages.offsets import longest_step
from chanlab.radio.arrays import Complex, Index, Real
from chanlab.radio.layout import PilotLayout

# A wider band is solved in overlapping parts that share one spectrum. The longest part, by the
# number of delay bins, is 16, 28 or 52 RB in NR. A solve's time grows with the cube of it.
LONGEST_PART = {64: 32, 128: 56, 256: 104, 512: 104}
_LEAST_OVERLAP = 10  # cells, or a quarter of a part
# A cell width is taken only if this share of the pilots lies in cells of one pattern.
_REGULAR_SHARE = 0.9
# The share of the delay bins that lies before the mean delay. Channels have their tail after it.
_EARLY_SHARE = 0.42


@dataclass(frozen=True)
class Part:
    """A run of cells that is solved at once."""

    cells: slice
    kept: slice  # the cells whose estimate comes from this part, counted from its own first


@dataclass(frozen=True)
class Cells:
    """How the pilots of one layout are grouped into cells."""

    width: int  # subcarriers
    offsets: Index  # of the pilots within a cell, [place]
    members: Index  # the pilots of each cell, [cell, place]
    present: Real  # 0 for a cell that lacks those pilots, else 1, [cell]
    parts: tuple[Part, ...]

    @property
    def count(self) -> int:
        """The number of cells."""
        return len(self.members)

    @property
    def part_size(self) -> int:
        """The number of cells in each part."""
        return self.parts[0].cells.stop

    @property
    def subcarriers(self) -> Index:
        """The subcarrier of each pilot, [cell, place]."""
        return self.width * np.arange(self.count)[:, None] + self.offsets


@lru_cache(maxsize=256)
def cells_of(layout: PilotLayout, bins: int = 512) -> Cells:
    """The widest cells that nearly all have one pattern, for antennas that share their pilots."""
    positions = np.array(layout.pilot_subcarriers[0])
    stride = int(np.gcd.reduce(np.diff(positions))) if len(positions) > 1 else 1
    for width in range(max(longest_step(layout), stride), 0, -1):
        count = math.ceil(layout.subcarriers / width)
        pilot_at = np.full((count, width), -1)
        pilot_at.flat[positions] = np.arange(len(positions))
        occupied = pilot_at >= 0
        patterns = Counter(row.tobytes() for row in occupied[occupied.any(axis=1)])
        pattern = np.frombuffer(patterns.most_common(1)[0][0], bool)
        present = occupied[:, pattern].all(axis=1)
        if present.sum() * pattern.sum() >= _REGULAR_SHARE * len(positions):
            break
    members = pilot_at[:, pattern].clip(0)
    parts = _parts(count, LONGEST_PART[bins])
    return Cells(width, np.flatnonzero(pattern), members, present.astype("f4"), parts)


def _parts(count: int, longest: int) -> tuple[Part, ...]:
    """As few equal parts as cover `count` cells. Each overlap is split in its middle."""
    size = min(count, longest)
    overlap = min(_LEAST_OVERLAP, longest // 4)
    steps = math.ceil((count - size) / (longest - overlap))
    starts = np.arange(steps + 1) * (count - size) // max(steps, 1)
    borders = [0, *((starts[:-1] + size + starts[1:]) // 2).tolist(), count]
    return tuple(
        Part(slice(start, start + size), slice(borders[n] - start, borders[n + 1] - start))
        for n, start in enumerate(starts.tolist())
    )


def bin_cycles(bins: int) -> Real:
    """Each bin's delay from the mean delay, in cycles a cell, in the order of an FFT."""
    cycles = np.arange(bins) / bins
    return np.where(cycles < 1 - _EARLY_SHARE, cycles, cycles - 1)


@lru_cache(maxsize=64)
def within_cell(width: int, offsets: tuple[int, ...], bins: int) -> Complex:
    """The steering vectors within a cell, over their mean at its pilots, [subcarrier, bin]."""
    steering = np.exp(-2j * np.pi * np.outer(np.arange(width) / width, bin_cycles(bins)))
    return (steering / steering[list(offsets)].mean(axis=0)).astype(np.complex64)
