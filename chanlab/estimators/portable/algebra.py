"""Hermitian matrices, [batch, n, n], from products alone: ONNX has no solver and no `eigh`.

The loops are scripted when they are traced, and so stay loops in the graph.
"""

import numpy as np
import torch
from torch import Tensor

from chanlab.estimators.portable.split import Split, constant

_SWEEPS = 6  # Jacobi's method converges quadratically; this suffices for a few dozen rows


def solve(matrix: Split, right: Split) -> Split:
    """matrix^-1 right, for positive definite matrices."""
    size = int(matrix.real.shape[1])
    real, imag = torch.cat([matrix.real, right.real], 2), torch.cat([matrix.imag, right.imag], 2)
    units = constant(np.eye(size)[..., None]).to(real.dtype)
    return Split(*_eliminate(real, imag, units))[:, :, size:]


@torch.jit.script_if_tracing
def _eliminate(real: Tensor, imag: Tensor, units: Tensor) -> tuple[Tensor, Tensor]:
    """Gauss-Jordan. The pivots of a positive definite matrix are real, and need no search."""
    for k in range(units.size(0)):
        unit, others = units[k], 1 - units[k]
        pivot = real[:, k, k].reshape(-1, 1, 1)
        row_re, row_im = real[:, k].unsqueeze(1) / pivot, imag[:, k].unsqueeze(1) / pivot
        column_re = real[:, :, k].unsqueeze(2) * others - unit
        column_im = imag[:, :, k].unsqueeze(2) * others
        real = real * others - column_re * row_re + column_im * row_im
        imag = imag * others - column_re * row_im - column_im * row_re
    return real, imag


def eigh(matrix: Split) -> tuple[Tensor, Split]:
    """The eigenvalues, in no order, and the eigenvectors as columns. The size must be even."""
    size = int(matrix.real.shape[1])
    # A round-robin tournament: each round rotates disjoint pairs, and a sweep meets them all.
    pairs = np.zeros((size - 1, size, size))
    for turn, table in enumerate(pairs):
        seats = np.append(np.roll(np.arange(size - 1), turn), size - 1)
        table[seats, seats[::-1]] = np.sign(seats[::-1] - seats)
    rounds, identity = constant(np.tile(pairs, (_SWEEPS, 1, 1))), constant(np.eye(size))
    values, real, imag = _rotate(matrix.real, matrix.imag, rounds, identity)
    return values, Split(real, imag)


@torch.jit.script_if_tracing
def _rotate(
    real: Tensor, imag: Tensor, rounds: Tensor, identity: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Jacobi's method. `rounds` are 1 and -1 at each pair's places above and below the diagonal."""
    vectors_re, vectors_im = 0 * real + identity, 0 * imag
    for k in range(rounds.size(0)):
        # Rounding must not break the symmetry, or the rotations are no longer unitary.
        real, imag = (real + real.transpose(1, 2)) / 2, (imag - imag.transpose(1, 2)) / 2
        diagonal = (real * identity).sum(dim=2, keepdim=True)
        gap, coupling = diagonal.transpose(1, 2) - diagonal, real * real + imag * imag
        direction = (2 * gap.sign() + rounds[k]).sign() * rounds[k].abs()
        tangent = 2 * direction / (gap.abs() + (gap * gap + 4 * coupling + 1e-30).sqrt())
        cosine = 1 / (1 + (tangent * coupling * tangent).sum(dim=2, keepdim=True)).sqrt()
        turn_re, turn_im = cosine * (identity + tangent * real), cosine * tangent * imag
        real, imag = _product(real, imag, turn_re, turn_im)
        real, imag = _product(turn_re.transpose(1, 2), -turn_im.transpose(1, 2), real, imag)
        vectors_re, vectors_im = _product(vectors_re, vectors_im, turn_re, turn_im)
    return (real * identity).sum(dim=2), vectors_re, vectors_im


def _product(a_re: Tensor, a_im: Tensor, b_re: Tensor, b_im: Tensor) -> tuple[Tensor, Tensor]:
    return a_re @ b_re - a_im @ b_im, a_re @ b_im + a_im @ b_re
