"""What code needs in order to run on NumPy arrays and on the tensors of an exported graph alike.

Such code takes its functions from `namespace`, keeps the batch axis free, and branches on values
only through `skippable` and `on_rows`. It writes `0 * x` for zeros of the shape of x, which works
for every kind of array.
"""

from collections.abc import Callable, Sequence

import numpy as np

from chanlab.radio.arrays import Array as Array
from chanlab.radio.arrays import namespace as namespace
from chanlab.radio.arrays import squared as squared
from chanlab.radio.arrays import table as table

TINY = 1e-20  # keeps a ratio or logarithm finite for an observation of zeros


def phasor(radians: Array) -> Array:
    """exp(j radians)."""
    xp = namespace(radians)
    if xp is not np:
        return xp.complex(xp.cos(radians), xp.sin(radians))
    turned = np.empty(radians.shape, np.complex64)  # far quicker than a complex exp
    turned.real = np.cos(radians)
    turned.imag = np.sin(radians)
    return turned


def padded(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """Stacked along a new first axis, with zeros where one is smaller than the largest."""
    shape = np.max([array.shape for array in arrays], axis=0)
    stacked = np.zeros((len(arrays), *shape), arrays[0].dtype)
    for row, array in zip(stacked, arrays, strict=True):
        row[tuple(map(slice, array.shape))] = array
    return stacked


def skippable(needed: Array) -> bool:
    """Whether work that only the true places need can be left out. A graph leaves out nothing."""
    return isinstance(needed, np.ndarray) and not needed.any()


def on_rows(
    needed: Array, compute: Callable[..., tuple[Array, ...]], *inputs: Array
) -> tuple[Array, ...]:
    """`compute(*inputs)`, of which only the rows that are `needed` may be used."""
    if not isinstance(needed, np.ndarray) or needed.all():
        return compute(*inputs)
    results = []
    for part in compute(*(each[needed] for each in inputs)):
        whole = np.zeros((len(needed), *part.shape[1:]), part.dtype)
        whole[needed] = part
        results.append(whole)
    return tuple(results)
