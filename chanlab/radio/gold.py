"""The Gold sequence of TS 38.211, 5.2.1, for many seeds at once."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from chanlab.radio.arrays import Index

_REGISTER = 31  # bits
_DISCARDED = 1600  # N_C


def gold_bits(c_init: Index, start: int, stop: int) -> NDArray[np.uint8]:
    """The bits c(n) for start <= n < stop, for each seed in `c_init`: [*c_init.shape, n]."""
    x1, x2_masks = _registers(1 << (_DISCARDED + stop).bit_length())
    wanted = slice(_DISCARDED + start, _DISCARDED + stop)
    ones = np.bitwise_count(c_init.astype(np.uint32)[..., None] & x2_masks[wanted])
    bits: NDArray[np.uint8] = (ones ^ x1[wanted]) & 1
    return bits


@lru_cache
def _registers(length: int) -> tuple[NDArray[np.uint8], NDArray[np.uint32]]:
    """x1(n), and the bits of c_init whose sum is x2(n): the recurrence is linear in its seed."""
    one_bit_each = 1 << np.arange(_REGISTER)
    x1 = _recur(one_bit_each == 1, (0, 3), length)
    return x1.astype(np.uint8), _recur(one_bit_each, (0, 1, 2, 3), length)


def _recur(first: np.ndarray, taps: tuple[int, ...], length: int) -> NDArray[np.uint32]:
    """x(n + 31) is the exclusive or of x(n + tap) over the taps.

    Squaring a binary polynomial doubles its exponents, so the same holds with all distances times
    any power of two. Each pass can therefore add about as many values as there already are.
    """
    x = first.astype(np.uint32)
    while len(x) < length:
        stride = 1 << ((len(x) // _REGISTER).bit_length() - 1)
        latest = x[-_REGISTER * stride :]
        count = (_REGISTER - max(taps)) * stride
        added = np.bitwise_xor.reduce([latest[tap * stride :][:count] for tap in taps])
        x = np.concatenate([x, added])
    return x[:length]
