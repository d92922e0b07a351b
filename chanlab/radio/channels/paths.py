"""From paths to the OFDM grid, and the record of one ray."""

from math import isqrt

import numpy as np

from chanlab.radio.arrays import Complex, Real
from chanlab.radio.layout import PilotLayout

MAX_RAYS = 24 * 20 + 1  # the clusters of CDL-C, and a line of sight
# The mean power as the array's elements receive it, the delay, and the cycles that the phase
# advances by from one symbol, column and row to the next.
RAY = np.dtype(
    [(name, "f4") for name in ("power", "delay_ns", "per_symbol", "per_column", "per_row")]
)


def on_subcarriers(gains: Complex, delays: Real, width: int) -> Complex:
    """The frequency response of paths: the sum of gain times exp(-j 2 pi k delay).

    Args:
        gains: [trajectory, ..., path].
        delays: Each delay times its trajectory's subcarrier spacing, [trajectory, path].
        width: How many subcarriers there are. k counts from the middle one.

    Returns:
        complex64 [trajectory, ..., subcarrier].
    """
    # Exponentials are the slow part, so take one for each block and one for each place within it.
    block = isqrt(width)
    coarse = _phasor(np.multiply.outer(delays, width // 2 - np.arange(0, width, block)))
    fine = _phasor(np.multiply.outer(delays, -np.arange(block)))
    response = (coarse[..., None] * fine[:, :, None]).reshape(*delays.shape, -1)[..., :width]
    rows = gains.astype(np.complex64, copy=False).reshape(len(gains), -1, gains.shape[-1])
    return (rows @ response).reshape(*gains.shape[:-1], width)


def by_slot(steps: Complex, layout: PilotLayout) -> Complex:
    """[trajectory, step, antenna, subcarrier] as [trajectory, slot, antenna, symbol, ...]."""
    return steps.reshape(len(steps), -1, layout.symbols, *steps.shape[2:]).swapaxes(2, 3)


def _phasor(cycles: Real) -> Complex:
    """exp(2 pi j cycles). Whole turns are dropped first, so single precision is enough."""
    radians = (2 * np.pi * (cycles - cycles.round())).astype(np.float32)
    turned = np.empty(radians.shape, np.complex64)
    turned.real = np.cos(radians)
    turned.imag = np.sin(radians)
    return turned
