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
_PREFIX = 1 / 14  # the normal cyclic prefix, in symbols without it
_MARGIN_BINS = 3  # either side of the window, for the main lobe of a path at its edge
_WEAKEST_MODE = 0.02  # of the strongest singular value


@dataclass(frozen=True)
class Delays:
    """A window of delays, and the few modes that it spans on one band's pilots."""

    modes: Tensor  # matrix [pilot, mode]
    bins: Tensor  # matrix [mode, delay]
    noise: Tensor  # what white noise of variance 1 leaves in each bin, [delay]
    features: Tensor  # [delay, 2]: the delay in bins and in cyclic prefixes, compressed


@lru_cache(maxsize=64)
def delays(subcarriers: tuple[int, ...], prefixes: float, device: torch.device) -> Delays:
    """For pilots on `subcarriers`, and paths from 0 to `prefixes` cyclic prefixes."""
    period = OVERSAMPLING * (subcarriers[-1] - subcarriers[0] + 1)
    count = min(int(prefixes * _PREFIX * period) + 1 + 2 * _MARGIN_BINS, period)
    index = np.arange(count) - min(_MARGIN_BINS, count // 2)
    steering = np.exp(2j * np.pi * np.outer(subcarriers, index) / period)
    modes, strengths, bins = np.linalg.svd(steering, full_matrices=False)
    kept = strengths > _WEAKEST_MODE * strengths[0]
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
    return OVERSAMPLING * elements if elements > 1 else 1


def beams(columns: int, rows: int) -> Tensor:
    """The oversampled DFT over both axes of the array, a matrix [element, beam]."""
    across, up = (np.fft.fft(np.eye(n), beam_count(n), norm="ortho") for n in (columns, rows))
    return _matrix(np.kron(across, up))


def looks(polarisations: int, symbols: int) -> Tensor:
    """The DCT over polarisations and pilot symbols, a matrix [polarisation * symbol, look].

    The sum of two slanted polarisations is the vertical one, and that of the symbols is what
    does not fade; either holds most of the power.
    """
    first, second = (dct(np.eye(n), norm="ortho") for n in (polarisations, symbols))
    return _matrix(np.kron(first, second) + 0j)


def _matrix(values: Complex) -> Tensor:
    return as_matrix(torch.tensor(to_parts(values), dtype=torch.float32))
