"""Hermitian matrices, [batch, n, n], from products alone: ONNX has no solver and no `eigh`.

The loops are scripted when they are traced, and so stay loops in the graph. A script takes plain
tensors only, so real and imaginary parts travel apart there. Its variables need names that no
traced code uses: torch's exporter remembers shapes by name, and fails or crashes if two differ.
"""

import numpy as np
import torch
from torch import Tensor

from chanlab.estimators.real_tensors.split import Split, constant

_SWEEPS = 6  # Jacobi's method converges quadratically; this suffices for a few dozen rows


def solve(matrix: Split, right: Split) -> Split:
    """matrix^-1 right, for positive definite matrices and `right` of [batch, n, column]."""
    size = int(matrix.real.shape[1])
    real = torch.cat([matrix.real, right.real], dim=2)
    imag = torch.cat([matrix.imag, right.imag], dim=2)
    unit_vectors = constant(np.eye(size)[..., None]).to(real.dtype)
    return Split(*_eliminate(real, imag, unit_vectors))[:, :, size:]


@torch.jit.script_if_tracing
def _eliminate(system_re: Tensor, system_im: Tensor, unit_vectors: Tensor) -> tuple[Tensor, Tensor]:
    """Gauss-Jordan. The pivots of a positive definite matrix are real, and need no search."""
    for k in range(unit_vectors.size(0)):
        pivot_row = unit_vectors[k]
        other_rows = 1 - pivot_row
        pivot_re = system_re[:, k, k].reshape(-1, 1, 1)
        row_re = system_re[:, k].unsqueeze(1) / pivot_re
        row_im = system_im[:, k].unsqueeze(1) / pivot_re
        column_re = system_re[:, :, k].unsqueeze(2) * other_rows - pivot_row
        column_im = system_im[:, :, k].unsqueeze(2) * other_rows
        system_re = system_re * other_rows - column_re * row_re + column_im * row_im
        system_im = system_im * other_rows - column_re * row_im - column_im * row_re
    return system_re, system_im


def eigh(matrix: Split) -> tuple[Tensor, Split]:
    """The eigenvalues, in no order, and the eigenvectors as columns. The size must be even."""
    size = int(matrix.real.shape[1])
    # A round-robin tournament: each round rotates disjoint pairs, and a sweep meets them all.
    sweep = np.zeros((size - 1, size, size))
    for number, pairs in enumerate(sweep):
        seats = np.append(np.roll(np.arange(size - 1), number), size - 1)
        pairs[seats, seats[::-1]] = np.sign(seats[::-1] - seats)
    rounds = constant(np.tile(sweep, (_SWEEPS, 1, 1)))
    values, real, imag = _rotate(matrix.real, matrix.imag, rounds, constant(np.eye(size)))
    return values, Split(real, imag)


@torch.jit.script_if_tracing
def _rotate(
    matrix_re: Tensor, matrix_im: Tensor, rounds: Tensor, identity: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Jacobi's method. `rounds` are 1 and -1 at each pair's places above and below the diagonal."""
    vectors_re = 0 * matrix_re + identity
    vectors_im = 0 * matrix_im
    for k in range(rounds.size(0)):
        # Rounding must not break the symmetry, or the rotations are no longer unitary.
        matrix_re = (matrix_re + matrix_re.transpose(1, 2)) / 2
        matrix_im = (matrix_im - matrix_im.transpose(1, 2)) / 2
        diagonal_re = (matrix_re * identity).sum(dim=2, keepdim=True)
        pair_gap = diagonal_re.transpose(1, 2) - diagonal_re
        pair_coupling = matrix_re * matrix_re + matrix_im * matrix_im
        pair_sign = (2 * pair_gap.sign() + rounds[k]).sign() * rounds[k].abs()
        pair_root = (pair_gap * pair_gap + 4 * pair_coupling + 1e-30).sqrt()
        pair_tan = 2 * pair_sign / (pair_gap.abs() + pair_root)
        pair_cos = 1 / (1 + (pair_tan * pair_coupling * pair_tan).sum(dim=2, keepdim=True)).sqrt()
        rotation_re = pair_cos * (identity + pair_tan * matrix_re)
        rotation_im = pair_cos * pair_tan * matrix_im
        matrix_re, matrix_im = _product(matrix_re, matrix_im, rotation_re, rotation_im)
        matrix_re, matrix_im = _product(
            rotation_re.transpose(1, 2), -rotation_im.transpose(1, 2), matrix_re, matrix_im
        )
        vectors_re, vectors_im = _product(vectors_re, vectors_im, rotation_re, rotation_im)
    return (matrix_re * identity).sum(dim=2), vectors_re, vectors_im


def _product(a_re: Tensor, a_im: Tensor, b_re: Tensor, b_im: Tensor) -> tuple[Tensor, Tensor]:
    return a_re @ b_re - a_im @ b_im, a_re @ b_im + a_im @ b_re
