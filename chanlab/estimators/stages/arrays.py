"""The few operations that NumPy and PyTorch spell differently.

Code that may be traced takes its functions from `namespace`, keeps the batch axis free, and
branches on values only through `skippable` and `on_rows`.
"""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np

Array = Any  # a NumPy array, a tensor, or the two real tensors that stand for a complex one

TINY = 1e-20  # keeps a ratio or logarithm finite for an observation of zeros


def namespace(values: Array) -> Any:
    """`numpy` or `torch`. Only a caller that has tensors has imported the second."""
    return np if isinstance(values, np.ndarray) else sys.modules["torch"]


def table(values: np.ndarray, like: Array) -> Array:
    """A constant in single precision, of the same kind and on the same device as `like`."""
    single = np.asarray(values, np.complex64 if np.iscomplexobj(values) else np.float32, order="C")
    if isinstance(like, np.ndarray):
        return single
    if np.iscomplexobj(single):  # through `complex`, which is where a tracer splits it
        return namespace(like).complex(table(single.real, like), table(single.imag, like))
    return namespace(like).from_numpy(single).to(like.device)


def phasor(radians: Array) -> Array:
    """exp(j radians)."""
    xp = namespace(radians)
    if xp is not np:
        return xp.complex(xp.cos(radians), xp.sin(radians))
    turned = np.empty(radians.shape, np.complex64)
    turned.real = np.cos(radians)
    turned.imag = np.sin(radians)
    return turned


def squared(values: Array) -> Array:
    """|values|^2 of complex values."""
    real = values.real
    imaginary = values.imag
    return real * real + imaginary * imaginary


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
