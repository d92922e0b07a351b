"""From paths to the OFDM grid, and the record of one ray."""

from math import isqrt

import numpy as np

from chanlab.radio.arrays import Complex, Real
from chanlab.radio.correlation import steering
from chanlab.radio.layout import PilotLayout

MAX_RAYS = 24 * 20 + 1  # the clusters of CDL-C, and a line of sight
# The mean power as the array's elements receive it, the delay, and the cycles that the phase
# advances by from one symbol, column and row to the next.
RAY = np.dtype(
    [(name, "f4") for name in ("power", "delay_ns", "per_symbol", "per_column", "per_row")]
)


def frequencies_hz(layout: PilotLayout) -> Real:
    """Of each subcarrier, from the middle of the band."""
    return (np.arange(layout.subcarriers) - layout.subcarriers // 2) * layout.scs_khz * 1e3


def on_grid(gains: Complex, delays_s: Real, layout: PilotLayout) -> Complex:
    """[antenna, path, step] to complex64 [slot, antenna, symbol, subcarrier], in one product."""
    antennas, paths, _ = gains.shape
    # Exponentials are the slow part, so take one for each block and one for each place within it.
    frequencies, block = frequencies_hz(layout), isqrt(layout.subcarriers)
    coarse = steering(delays_s, frequencies[::block]).astype(np.complex64)
    fine = steering(delays_s, frequencies[:block] - frequencies[0]).astype(np.complex64)
    response = (coarse[:, :, None] * fine[:, None]).reshape(paths, -1)[:, : layout.subcarriers]
    by_slot = gains.reshape(antennas, paths, -1, layout.symbols).transpose(2, 0, 3, 1)
    rows = by_slot.astype(np.complex64, order="C").reshape(-1, paths)
    return (rows @ response).reshape(-1, antennas, layout.symbols, layout.subcarriers)
