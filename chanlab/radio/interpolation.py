"""Linear interpolation along one axis.

Beyond the outermost known positions their value is held, since extending a slope amplifies noise.
"""

import numpy as np
from numpy.typing import ArrayLike

from chanlab.radio.arrays import Array, Index, Real, table


def neighbours(wanted: ArrayLike, known: ArrayLike) -> tuple[Index, Index, Real]:
    """For each wanted position: the known ones on its left and right, and the right one's weight.

    `known` must ascend. The neighbours are indices into it, and are the same one where no
    interpolation is needed.
    """
    place = np.interp(np.asarray(wanted), np.asarray(known), np.arange(np.size(known)))
    return np.floor(place).astype(np.int64), np.ceil(place).astype(np.int64), place % 1


def interpolation_matrix(wanted: ArrayLike, known: ArrayLike) -> Real:
    """The weight of each known position in each wanted one, float32 [wanted, known]."""
    left, right, right_weight = neighbours(wanted, known)
    rows = np.arange(len(left))
    matrix = np.zeros((len(left), np.size(known)), np.float32)
    matrix[rows, left] = 1 - right_weight
    matrix[rows, right] += right_weight
    return matrix


def between(values: Array, left: Index, right: Index, right_weight: Real) -> Array:
    """Interpolate the last axis of [..., antenna, symbol, known], an array or a tensor.

    The other arguments are as `neighbours` gives them, [antenna or 1, symbol or 1, wanted].
    """
    antennas, symbols, count = map(int, values.shape[-3:])
    starts = count * np.arange(antennas * symbols).reshape(antennas, symbols, 1)
    flat = values.reshape(*values.shape[:-3], antennas * symbols * count)
    below = flat[..., starts + left]
    above = flat[..., starts + right]
    return below + (above - below) * table(right_weight, values)
