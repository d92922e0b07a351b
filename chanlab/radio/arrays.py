"""Array types, and the operations on complex arrays that everything shares."""

import sys
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chanlab.errors import InputError

Complex = NDArray[np.complexfloating[Any, Any]]
Real = NDArray[np.floating[Any]]
Index = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]
# One record per trajectory: what the simulator drew for it (profile, delay spread, ...).
Conditions = NDArray[np.void]
# In a formula that exported models share: a NumPy array, a torch tensor, or the two real tensors
# that stand for a complex one.
Array = Any


def namespace(values: Array) -> Any:
    """`numpy` or `torch`. Only a caller that has tensors has imported the second."""
    return np if isinstance(values, np.ndarray | np.generic) else sys.modules["torch"]


def table(values: NDArray[Any], like: Array) -> Array:
    """A constant in single precision, of the same kind and on the same device as `like`."""
    single = np.asarray(values, np.complex64 if np.iscomplexobj(values) else np.float32, order="C")
    if isinstance(like, np.ndarray):
        return single
    if np.iscomplexobj(single):  # through `complex`, which is where a tracer splits it
        return namespace(like).complex(table(single.real, like), table(single.imag, like))
    return namespace(like).from_numpy(single).to(like.device)


def squared(values: Array) -> Array:
    """|values|^2 of complex values."""
    real = values.real
    imaginary = values.imag
    return real * real + imaginary * imaginary


def energy(values: Complex, keep: int) -> Real:
    """Sum |values|^2 over all but the first `keep` axes, in double precision."""
    flat = np.ascontiguousarray(values).reshape(*values.shape[:keep], -1)
    parts = flat.view(flat.real.dtype)
    return np.einsum("...i,...i->...", parts, parts, dtype=np.float64)


def expand(values: Array, ndim: int) -> Array:
    """Append unit axes, so that `values` broadcasts along the leading axes of another array."""
    return values.reshape(tuple(values.shape) + (1,) * (ndim - values.ndim))


def white_noise(rng: np.random.Generator, shape: tuple[int, ...]) -> Complex:
    """Circular complex Gaussian samples of unit variance."""
    parts = rng.standard_normal((*shape, 2), dtype=np.float32) * np.float32(0.5**0.5)
    return parts.view(np.complex64)[..., 0]


def to_db(ratio: Real | float) -> Real:
    """Decibels of a power ratio. An exact zero gives a finite value, so that it still ranks."""
    return 10 * np.log10(np.maximum(ratio, np.finfo(np.float64).tiny))


def from_db(decibels: Real | float) -> Real:
    """The power ratio of so many decibels."""
    return np.power(10.0, np.asarray(decibels, dtype=np.float64) / 10)


def to_parts(values: Complex) -> Real:
    """Complex values as real ones with a last axis of (real, imaginary)."""
    return np.stack([values.real, values.imag], axis=-1)


def from_parts(values: NDArray[Any]) -> Complex:
    """The inverse of `to_parts`. Values that are complex already stay as they are.

    Raises:
        InputError: If the values are neither complex nor real with a last axis of 2.
    """
    if values.dtype.kind == "c":
        return values
    if values.dtype.kind not in "fiu" or values.shape[-1:] != (2,):
        raise InputError(
            "expected complex values, or real ones with a last axis of (real, imaginary); "
            f"got {values.dtype.name} of shape {values.shape}"
        )
    joined = np.empty(values.shape[:-1], np.result_type(values.dtype, np.complex64))
    joined.real = values[..., 0]
    joined.imag = values[..., 1]
    return joined
