"""Torch's functions of complex tensors, for `Split`. The tracer calls these in their place."""

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache, partial
from math import pi
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from chanlab.estimators.real_tensors import algebra
from chanlab.estimators.real_tensors.split import Split, constant


def _each_part(function: Callable[..., Tensor], values: Split, *args: Any, **options: Any) -> Split:
    return values.map(lambda part: function(part, *args, **options))


def _joined(join: Callable[..., Tensor], values: Sequence[Split], **options: Any) -> Split:
    real = join([each.real for each in values], **options)
    return Split(real, join([each.imag for each in values], **options))


def _where(condition: Tensor, chosen: Split, other: Split) -> Split:
    real = torch.where(condition, chosen.real, other.real)
    return Split(real, torch.where(condition, chosen.imag, other.imag))


def _angle(values: Split) -> Tensor:
    """From the arctangent of half the angle, which has no pole in the right half-plane."""
    size = values.real.abs() + values.imag.abs() + 1e-30  # the squares must not underflow
    real = values.real / size
    imag = values.imag / size
    in_right_half = 2 * torch.atan(imag / ((real * real + imag * imag).sqrt() + real.abs() + 1e-30))
    return torch.where(real < 0, torch.where(imag < 0, -pi, pi) - in_right_half, in_right_half)


@lru_cache(maxsize=16)
def _fourier(inputs: int, size: int, sign: int, precision: torch.dtype) -> Split:
    """The first rows of the DFT matrix exp(sign 2 pi j n k / size), [input, size]."""
    angles = sign * 2 * np.pi * np.outer(range(inputs), range(size)) / size
    return Split(*(torch.from_numpy(part(angles)).to(precision) for part in (np.cos, np.sin)))


def _fft(values: Split) -> Split:
    size = int(values.shape[-1])
    return values @ _fourier(size, size, -1, values.real.dtype)


def _ifft(values: Split, size: int, norm: str) -> Split:
    assert norm == "forward"
    return values @ _fourier(int(values.shape[-1]), size, 1, values.real.dtype)


def rfft(values: Tensor) -> Split:
    """`torch.fft.rfft` along the last axis."""
    size = int(values.shape[-1])
    transform = _fourier(size, size, -1, values.dtype)
    return transform.map(lambda part: values @ part[:, : size // 2 + 1])


def _irfft(values: Split, size: int) -> Tensor:
    """For an even size."""
    transform = _fourier(size // 2 + 1, size, 1, values.real.dtype)
    # Each bin but the first and the last also stands for its mirror image.
    values = values * constant(np.r_[1, np.full(size // 2 - 1, 2), 1] / size)
    return values.real @ transform.real - values.imag @ transform.imag


def _solve(matrices: Split, right: Split) -> Split:
    """For positive definite matrices."""
    rows, columns = map(int, right.shape[-2:])
    solved = algebra.solve(matrices.reshape(-1, rows, rows), right.reshape(-1, rows, columns))
    return solved.reshape(right.shape)


def _inverse(matrices: Split) -> Split:
    identity = constant(np.eye(int(matrices.shape[-1]))).to(matrices.real.dtype)
    return _solve(matrices, 0 * matrices + identity)


def _eigh(matrices: Split) -> tuple[Tensor, Split]:
    """Unlike torch's, the eigenvalues are in no order."""
    size = int(matrices.shape[-1])
    even = _each_part(functional.pad, matrices, (0, size % 2, 0, size % 2))
    values, vectors = algebra.eigh(even)
    return values[:, :size], vectors[:, :size, :size]


COMPLEX_FUNCTIONS: Mapping[Any, Callable[..., Any]] = {
    torch.angle: _angle,
    torch.cat: partial(_joined, torch.cat),
    torch.concatenate: partial(_joined, torch.cat),
    torch.cumsum: partial(_each_part, torch.cumsum),
    torch.fft.fft: _fft,
    torch.fft.ifft: _ifft,
    torch.fft.irfft: _irfft,
    torch.linalg.eigh: _eigh,
    torch.linalg.inv: _inverse,
    torch.linalg.solve: _solve,
    torch.stack: partial(_joined, torch.stack),
    torch.where: _where,
    functional.pad: partial(_each_part, functional.pad),
    Tensor.matmul: lambda matrix, values: values.__rmatmul__(matrix),
    Tensor.mul: lambda gain, values: values * gain,
}
