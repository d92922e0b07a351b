"""The exact Wiener solve over the cells of one part of the band.

A delay spectrum s gives the cells the Toeplitz covariance K = A diag(s) A^H, where A is a DFT.
With each cell's noise n and W = diag(n^-1/2), the cells y have

    C^-1 = W (W K W + I)^-1 W        channel = A diag(s) A^H C^-1 y

A cell that is missing has a weight of zero. `weights`, [slot, cell], are the diagonal of W.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from chanlab.estimators.families.delaynet.layers import as_complex
from chanlab.estimators.stages.arrays import table
from chanlab.radio.arrays import Index

# Noise is taken as at least this share of a cell's power, so that single precision can invert C.
_LOADING = 1e-5


def to_delay(cells: Tensor, bins: int) -> Tensor:
    """A^H: [..., cell] to [..., bin]."""
    return torch.fft.ifft(cells, bins, norm="forward")


def to_cells(bins: Tensor, count: int) -> Tensor:
    """A: [..., bin] to [..., cell]."""
    return torch.fft.fft(bins)[..., :count]


@dataclass(frozen=True)
class Whitened:
    """The products with C^-1 that sparse Bayesian learning needs."""

    cells: Tensor  # C^-1 y, [slot, row, cell]
    bins: Tensor  # A^H C^-1 y, [slot, row, bin]
    by_cell: Tensor  # the diagonal of C^-1, [slot, cell]
    by_bin: Tensor  # the diagonal of A^H C^-1 A, [slot, bin]


def whiten(values: Tensor, spectrum: Tensor, weights: Tensor) -> Whitened:
    """Invert C for the cells `values`, [slot, row, cell], of one `spectrum`, [slot, bin]."""
    count = int(weights.shape[1])
    bins = int(spectrum.shape[1])
    working = _working_precision()
    weights = weights.to(working)
    identity = table(np.eye(count), weights).to(working)
    outer = weights[:, :, None] * weights[:, None]
    weighted_covariance = _toeplitz(spectrum.to(working), count) * outer + identity
    inverse = torch.linalg.inv(weighted_covariance) * outer
    cells = _cast(values, working) @ inverse.mT

    # The diagonal of A^H C^-1 A is the DFT of the sums along the diagonals of C^-1. Read back in
    # rows that are one longer than they were written, each diagonal becomes a column.
    flat = pad(pad(inverse, (0, count - 1)).flatten(1), (0, count))
    diagonals = flat.reshape(-1, count, 2 * count)[:, :, :count]
    sums = diagonals.sum(dim=1)
    by_bin = 2 * to_delay(sums.conj(), bins).real - sums[:, :1].real
    return Whitened(
        _cast(cells, torch.float32),
        _cast(to_delay(cells, bins), torch.float32),
        diagonals[:, :, 0].real.float(),
        by_bin.float(),
    )


def paths(values: Tensor, spectra: Tensor, weights: Tensor) -> Tensor:
    """The posterior mean of each bin's path, diag(s) A^H C^-1 y, as [slot, mode, bin].

    `values` are the cells, [slot, mode, cell], and `spectra` is each mode's s, [slot, mode, bin].
    """
    count = int(weights.shape[1])
    bins = int(spectra.shape[2])
    working = _working_precision()
    spectra = spectra.to(working)
    weights = weights.to(working)[:, None]
    identity = table(np.eye(count), weights).to(working)
    outer = weights[..., None] * weights[:, :, None]
    matrices = _toeplitz(spectra.detach(), count) * outer + identity
    values = (_cast(values, working) * weights)[..., None]

    def paths_of(solved: Tensor) -> Tensor:
        return to_delay(solved[..., 0] * weights, bins) * spectra

    if not spectra.requires_grad:
        return _cast(paths_of(torch.linalg.solve(matrices, values)), torch.float32)

    # The same result. A solve of the residual, which is zero, has the gradient of the solution,
    # and takes it by FFT rather than through the matrices.
    factors = torch.linalg.lu_factor_ex(matrices)[:2]
    solved = torch.linalg.lu_solve(*factors, values.detach())
    residual = values - (to_cells(paths_of(solved), count) * weights)[..., None]
    return paths_of(solved + torch.linalg.lu_solve(*factors, residual - residual.detach()))


def _working_precision() -> torch.dtype:
    """Single precision is enough to learn with. Above 20 dB SNR its rounding would show."""
    return torch.float32 if torch.is_grad_enabled() else torch.float64


def _cast(values: Tensor, precision: torch.dtype) -> Tensor:
    if values.real.dtype == precision:
        return values
    return torch.complex(values.real.to(precision), values.imag.to(precision))


def _toeplitz(spectrum: Tensor, count: int) -> Tensor:
    """K with its loading: [..., bin] to [..., cell, cell]."""
    bins = int(spectrum.shape[-1])
    loaded = spectrum + _LOADING * spectrum.mean(dim=-1, keepdim=True)
    return torch.fft.fft(as_complex(loaded))[..., _lags(count, bins)]


@lru_cache(maxsize=128)
def _lags(count: int, bins: int) -> Index:
    return np.subtract.outer(np.arange(count), np.arange(count)) % bins
