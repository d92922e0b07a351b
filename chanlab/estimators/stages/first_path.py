"""The delay of a channel's first path.

A late mean delay has two causes. With a timing error, all paths are late. With a strong echo, the
first path is on time, and moving the channel would push it to where no filter expects one.
"""

from dataclasses import dataclass
from functools import lru_cache
from math import ceil

import numpy as np

from chanlab.estimators.stages.arrays import Array, namespace, squared, table
from chanlab.estimators.stages.noise import chance_level, floor_of
from chanlab.radio.arrays import Complex
from chanlab.radio.layout import PilotLayout

_BINS_PER_CELL = 2  # a cell is a delay of one over the bandwidth
_FALSE_PATHS = 1e-2  # how often noise alone shows a path in a slot
_SIDELOBE = 1e-3  # the power of the Hann taper's strongest, over that of its peak
_MAIN_LOBE_CELLS = 1.0  # the taper makes a path show this much before its delay


def first_path_s(values: Array, layout: PilotLayout) -> Array:
    """The first delay from zero on at which the pilots show a path, in seconds, [batch, slot].

    `values` are [batch, slot, antenna, pilot_symbol, pilot]. If they show no path within the
    cyclic prefix, the result is about its length.
    """
    xp = namespace(values)
    transform = _delay_transform(layout)
    if not layout.shares_pilots:
        values = values[:, :, transform.antennas]
    spectrum = squared(values @ table(transform.steering, values)).mean(axis=(2, 3))

    rows = len(transform.antennas) * len(layout.pilot_symbols)
    bins = transform.steering.shape[1]
    noise = floor_of(spectrum, rows) * chance_level(rows, _FALSE_PATHS / bins)
    leakage = _SIDELOBE * xp.amax(spectrum, axis=-1, keepdims=True)
    paths = (spectrum[..., bins // 2 :] - xp.maximum(noise, leakage)).clip(min=0)
    empty_bins_before = (1 - xp.sign(xp.cumsum(paths, axis=-1))).sum(axis=-1)
    return transform.bin_s * empty_bins_before + _MAIN_LOBE_CELLS * transform.cell_s


@dataclass(frozen=True)
class _DelayTransform:
    """From the pilots to the delays within one cyclic prefix on either side of zero."""

    antennas: list[int]  # those that share the first one's pilots, so that one matrix serves
    steering: Complex  # with a Hann taper, [pilot, bin]
    bin_s: float
    cell_s: float


@lru_cache(maxsize=8)
def _delay_transform(layout: PilotLayout) -> _DelayTransform:
    rows = layout.pilot_subcarriers
    spacing_hz = layout.scs_khz * 1e3
    cell_s = 1 / (layout.subcarriers * spacing_hz)
    prefix_bins = max(ceil(_BINS_PER_CELL * layout.cyclic_prefix_s / cell_s), 1)
    bin_s = layout.cyclic_prefix_s / prefix_bins
    delays_s = bin_s * np.arange(-prefix_bins, prefix_bins)
    pilots = layout.pilot_index[0][:, None]
    taper = np.sin(np.pi * (pilots + 1) / (layout.subcarriers + 1)) ** 2
    steering = taper * np.exp(2j * np.pi * spacing_hz * pilots * delays_s)
    return _DelayTransform(
        antennas=[antenna for antenna, row in enumerate(rows) if row == rows[0]],
        steering=steering.astype(np.complex64),
        bin_s=bin_s,
        cell_s=cell_s,
    )
