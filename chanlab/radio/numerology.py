"""NR's slots and symbols in time (TS 38.211, 4.3 and 5.3.1), with the normal cyclic prefix."""

import numpy as np

from chanlab.errors import InputError
from chanlab.radio.arrays import Complex, Index
from chanlab.radio.dmrs_settings import SYMBOLS_PER_SLOT

_SPACINGS_KHZ = (15, 30, 60, 120, 240, 480, 960)
_SUBFRAMES_PER_FRAME = 10
# In samples of a 2048-point FFT. Every half subframe starts with a longer prefix.
_FFT_SIZE = 2048
_PREFIX = 144
_LONG_PREFIX_EXTRA_AT_15_KHZ = 16


def slots_per_subframe(scs_khz: float) -> int:
    """How many slots 1 ms holds. Raises InputError unless `scs_khz` is a spacing of NR."""
    if scs_khz not in _SPACINGS_KHZ:
        raise InputError(f"{scs_khz:g} kHz is not a spacing of NR: use one of {_SPACINGS_KHZ}")
    return round(scs_khz / 15)


def slot_numbers(first: int, slots: int, scs_khz: float) -> Index:
    """The numbers of consecutive slots within their frames."""
    per_frame = _SUBFRAMES_PER_FRAME * slots_per_subframe(scs_khz)
    if first >= per_frame:
        raise InputError(
            f"slot_number is {first}; at {scs_khz:g} kHz a frame has slots 0 to {per_frame - 1}"
        )
    return (first + np.arange(slots)) % per_frame


def symbol_phases(carrier_ghz: float, numbers: Index, scs_khz: float) -> Complex:
    """What upconversion (clause 5.4) multiplies each symbol by, [slot, symbol].

    That is exp(-j 2 pi f0 t), where t runs from the start of the subframe to the end of the
    symbol's prefix.
    """
    per_subframe = slots_per_subframe(scs_khz)
    symbol = np.add.outer(SYMBOLS_PER_SLOT * (numbers % per_subframe), np.arange(SYMBOLS_PER_SLOT))
    long_prefixes = 1 + symbol // (SYMBOLS_PER_SLOT // 2 * per_subframe)
    extra = long_prefixes * _LONG_PREFIX_EXTRA_AT_15_KHZ * per_subframe
    samples = symbol * (_FFT_SIZE + _PREFIX) + _PREFIX + extra
    cycles = carrier_ghz * 1e6 * samples / (_FFT_SIZE * scs_khz)
    return np.exp(-2j * np.pi * (cycles % 1)).astype(np.complex64)
