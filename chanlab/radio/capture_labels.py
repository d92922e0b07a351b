"""Training labels for the places that a capture did not measure.

A network that is trained at the pilots alone may answer anything between them, and no blind score
would show it. So the labels are interpolated. Their noise stays independent of the observation's,
and the network learns to interpolate what it has cleaned.
"""

import numpy as np

from chanlab.radio.arrays import Complex, Index, Mask, Real
from chanlab.radio.capture_noise import strongest_delay
from chanlab.radio.interpolation import neighbours
from chanlab.radio.layout import PilotLayout


def fill_gaps(labels: Complex, labelled: Mask, values: Complex, layout: PilotLayout) -> Complex:
    """Interpolate linearly over frequency and then time, with the offsets taken off meanwhile.

    Args:
        labels: One trajectory, [slot, antenna, symbol, subcarrier].
        labelled: The places that are kept, [antenna, symbol, subcarrier].
        values: As `labels` with less noise, to find the timing and frequency offsets in.
        layout: Its unused subcarriers stay zero.
    """
    if labelled[..., layout.used].all() or not labelled.any():
        return labels
    values = values * labelled
    delay = strongest_delay(values[:, labelled.any(axis=2)], layout)
    in_frequency = np.exp(-2j * np.pi * np.outer(delay, np.arange(layout.subcarriers)))
    in_time = np.exp(1j * np.outer(_phase_per_symbol(values, labelled), np.arange(layout.symbols)))
    offsets = (in_time[:, :, None] * in_frequency[:, None]).astype(np.complex64)

    filled = np.zeros_like(labels)
    for antenna, mask in enumerate(labelled):
        symbols = np.flatnonzero(mask.any(axis=1))
        if not len(symbols):
            continue
        derotated = labels[:, antenna, symbols] * offsets[:, symbols].conj()
        for place, symbol in enumerate(symbols):
            subcarriers = np.flatnonzero(mask[symbol])
            known = derotated[:, place, subcarriers]
            derotated[:, place] = _interpolate(known, subcarriers, len(mask[symbol]))
        whole = _interpolate(derotated.swapaxes(1, 2), symbols, layout.symbols).swapaxes(1, 2)
        filled[:, antenna] = whole * offsets
    return filled * layout.used


def _phase_per_symbol(values: Complex, labelled: Mask) -> Real:
    """The phase in radians that each slot gains from one symbol to the next, [slot]."""
    symbols = np.flatnonzero(labelled.any(axis=(0, 2)))
    steps = (values[:, :, symbols[1:]] * values[:, :, symbols[:-1]].conj()).sum(axis=(1, 3))
    return np.angle(steps).sum(axis=1) / max(symbols[-1] - symbols[0], 1)


def _interpolate(known: Complex, positions: Index, length: int) -> Complex:
    """Linearly along the last axis. Beyond the outermost positions, their value is held."""
    left, right, right_weight = neighbours(np.arange(length), positions)
    weight = right_weight.astype(np.float32)
    return known[..., left] * (1 - weight) + known[..., right] * weight
