"""Complex linear algebra from real products alone, which is all that ONNX has.

A complex tensor has a last axis of (real, imaginary). A complex matrix [n, m] is the real matrix
[2n, 2m] that does the same to a row of such pairs; its transpose is the conjugate transpose.
"""

from collections.abc import Callable

import torch
from torch import Tensor

# Each step doubles the ratio of eigenvalues that an inverse copes with.
_NEWTON_STEPS = 18
_TINY = 1e-9  # keeps a step finite when nothing is left to solve

Operator = Callable[[Tensor], Tensor]


def as_matrix(values: Tensor) -> Tensor:
    """Complex matrices, [..., n, m, 2], as real ones, [..., 2n, 2m]."""
    times_j = torch.stack([-values[..., 1], values[..., 0]], dim=-1)
    return torch.stack([values, times_j], dim=-3).flatten(-2).flatten(-3, -2)


def along(values: Tensor, axis: int, matrix: Tensor) -> Tensor:
    """Multiply one axis of [batch, ..., 2] by a matrix, or by one for each of the batch."""
    moved = values.movedim(axis, -2)
    product = _rows(moved) @ matrix
    return product.view(*moved.shape[:-2], -1, 2).movedim(-2, axis)


def covariance(values: Tensor, axis: int) -> Tensor:
    """The mean of x^H x over all rows x along `axis`, as a matrix for each of the batch."""
    rows = _rows(values.movedim(axis, -2))
    moments = (rows.mT @ rows / rows.shape[1]).unflatten(2, (-1, 2)).unflatten(1, (-1, 2))
    real = moments[:, :, 0, :, 0] + moments[:, :, 1, :, 1]
    imaginary = moments[:, :, 0, :, 1] - moments[:, :, 1, :, 0]
    return as_matrix(torch.stack([real, imaginary], dim=-1))


def wiener(snr: Tensor) -> Tensor:
    """The Wiener filter R (R + I)^-1 for each covariance R in `snr`, [batch, n, n].

    R is in units of the noise. The inverse X of M = R + I comes from Newton's iteration,
    X <- 2 X - X M X.
    """
    identity = torch.eye(snr.shape[-1], device=snr.device)
    with torch.no_grad():
        norm = snr.square().sum(dim=(1, 2), keepdim=True).sqrt()  # at least the largest eigenvalue
        # A stronger R is scaled down to where the steps converge; its gains are near 1 anyway.
        scale = 1 / (norm / 2 ** (_NEWTON_STEPS - 2)).clamp(min=1)
        inverse = identity / (1 + scale * norm)
    matrix = scale * snr + identity
    with torch.no_grad():
        for _ in range(_NEWTON_STEPS):
            inverse = torch.baddbmm(inverse, inverse @ matrix, inverse, beta=2, alpha=-1)
    # One more step from the true inverse has the true inverse's gradient.
    return identity - 2 * inverse + inverse @ matrix @ inverse


def conjugate_gradients(
    matrix: Operator, preconditioner: Operator, right_side: Tensor, steps: int
) -> Tensor:
    """So many steps of preconditioned conjugate gradients on matrix(x) = right_side, from x = 0.

    Each entry of the first two axes is an equation of its own. Both operators are Hermitian and
    positive definite, and the preconditioner is about the inverse of the matrix.
    """

    def dot(first: Tensor, second: Tensor) -> Tensor:
        return (first * second).sum(dim=tuple(range(2, right_side.ndim)), keepdim=True) + _TINY

    residual = right_side
    direction = preconditioner(residual)
    residual_norm = dot(residual, direction)
    solution = torch.zeros_like(right_side)
    for step in range(1, steps + 1):
        image = matrix(direction)
        length = residual_norm / dot(direction, image)
        solution = solution + length * direction
        if step < steps:
            residual = residual - length * image
            preconditioned = preconditioner(residual)
            previous_norm = residual_norm
            residual_norm = dot(residual, preconditioned)
            direction = preconditioned + residual_norm / previous_norm * direction
    return solution


def _rows(values: Tensor) -> Tensor:
    """[batch, ..., n, 2] to [batch, row, 2n]."""
    return values.reshape(values.shape[0], -1, 2 * values.shape[-2])
