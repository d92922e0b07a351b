"""The fixed matrices of the beam-delay domain. Each has orthonormal rows or columns."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from scipy.fft import dct
from torch import Tensor

from chanlab.estimators.families.beamnet.algebra import as_matrix
from chanlab.radio.arrays import Complex, to_parts

OVERSAMPLING = 2
_PREFIX = 1 / 14  # the normal cyclic prefix, as a share of a symbol without it
_MARGIN_BINS = 3  # either side of the window, for the main lobe of a path at its edge
_WEAKEST_MODE = 0.02  # modes below this share of the largest singular value are dropped


@dataclass(frozen=True)
class Delays:
    """A window of delays, and the few modes that it spans on one band's pilots."""

    modes: Tensor  # matrix [pilot, mode]
    bins: Tensor  # matrix [mode, delay]
    noise: Tensor  # what white noise of variance 1 leaves in each bin, [delay]
    features: Tensor  # [delay, 2]: the delay in bins and in cyclic prefixes, compressed


@lru_cache(maxsize=64)
def delays(subcarriers: tuple[int, ...], prefixes: float, device: torch.device) -> Delays:
    """The window from 0 to `prefixes` cyclic prefixes, for pilots on `subcarriers`.

    The modes and bins are the singular vectors of the oversampled DFT from pilots to delays.
    """
    period = OVERSAMPLING * (subcarriers[-1] - subcarriers[0] + 1)
    count = min(int(prefixes * _PREFIX * period) + 1 + 2 * _MARGIN_BINS, period)
    index = np.arange(count) - min(_MARGIN_BINS, count // 2)
    steering = np.exp(2j * np.pi * np.outer(subcarriers, index) / period)
    modes, singular_values, bins = np.linalg.svd(steering, full_matrices=False)
    kept = singular_values > _WEAKEST_MODE * singular_values[0]
    features = [
        np.arcsinh(index / 2),
        np.arcsinh(2 * index / period / _PREFIX),
    ]
    return Delays(
        _matrix(modes[:, kept]).to(device),
        _matrix(bins[kept]).to(device),
        torch.tensor((np.abs(bins[kept]) ** 2).sum(axis=0), dtype=torch.float32, device=device),
        torch.tensor(np.stack(features, axis=1), dtype=torch.float32, device=device),
    )


def beam_count(elements: int) -> int:
    """The beams along an axis of the array that has so many elements."""
    return OVERSAMPLING * elements if elements > 1 else 1


def beams(columns: int, rows: int) -> Tensor:
    """The oversampled DFT over both axes of the array, a matrix [element, beam]."""
    over_columns = np.fft.fft(np.eye(columns), beam_count(columns), norm="ortho")
    over_rows = np.fft.fft(np.eye(rows), beam_count(rows), norm="ortho")
    return _matrix(np.kron(over_columns, over_rows))


def components(polarisations: int, symbols: int) -> Tensor:
    """The DCT over polarisations and pilot symbols, a matrix [polarisation * symbol, component].

    The sum of two slanted polarisations is the vertical one, and that of the symbols is what
    does not fade; either holds most of the power.
    """
    over_polarisations = dct(np.eye(polarisations), norm="ortho")
    over_symbols = dct(np.eye(symbols), norm="ortho")
    return _matrix(np.kron(over_polarisations, over_symbols) + 0j)


def _matrix(values: Complex) -> Tensor:
    return as_matrix(torch.tensor(to_parts(values), dtype=torch.float32))
