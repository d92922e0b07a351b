"""The few functions of time that a tap is made of: g_l = Phi gamma_l + e_l."""

from dataclasses import dataclass
from math import ceil
from typing import Literal

import numpy as np

from chanlab.errors import InputError
from chanlab.radio.arrays import Complex, Real

BasisKind = Literal["exponential", "slepian", "polynomial"]
MAX_ORDER = 128
MAX_OVERSAMPLING = 8


@dataclass(frozen=True)
class Basis:
    """`order` functions. Exponentials and Slepians cover order / oversampling Doppler bins."""

    kind: BasisKind
    order: int  # Q
    oversampling: float = 1.0  # R; polynomials have none

    def __post_init__(self) -> None:
        if not 1 <= self.order <= MAX_ORDER:
            raise InputError(f"the order must be from 1 to {MAX_ORDER}, not {self.order}")
        _check_oversampling(self.oversampling)

    def __str__(self) -> str:
        ratio = "" if self.kind == "polynomial" else f" and oversampling {self.oversampling:g}"
        return f"the {self.kind} basis of order {self.order}{ratio}"

    def functions(self, samples: int) -> Complex:
        """Orthonormal columns with the basis's span, [sample, order].

        Estimates depend on the span alone, and oversampled exponentials are nearly parallel.
        """
        if self.order > samples:
            raise InputError(f"the order, {self.order}, is above the block's {samples} samples")
        if self.order == samples:
            return np.eye(samples, dtype=np.complex128)
        columns: np.ndarray
        if self.kind == "exponential":
            bins = (np.arange(self.order) - self.order // 2) / self.oversampling
            columns = _exponentials(bins, samples)
        elif self.kind == "slepian":
            from scipy.signal.windows import dpss  # slow to import

            columns = dpss(samples, self.order / self.oversampling / 2, self.order).T
        else:
            columns = np.polynomial.legendre.legvander(np.linspace(-1, 1, samples), self.order - 1)
        return np.linalg.qr(columns)[0].astype(np.complex128, copy=False)


def covering(cycles: float, oversampling: float = 1.0) -> Basis:
    """The fewest exponentials that reach a Doppler shift of `cycles` a block on both sides."""
    _check_oversampling(oversampling)
    return Basis("exponential", min(2 * ceil(cycles * oversampling) + 1, MAX_ORDER), oversampling)


def jakes_root(cycles: float, samples: int) -> Complex:
    """U, [sample, path], with (U U^H)[n, m] = J0(2 pi cycles (n - m) / samples).

    Chebyshev-Gauss quadrature of Jakes' spectrum: P paths are off by 2 J_2P(2 pi cycles), which
    this P keeps below 1e-11.
    """
    angle = 2 * np.pi * cycles
    paths = ceil(angle / 2 + 4.5 * angle ** (1 / 3)) + 1
    arrivals = np.pi * (np.arange(paths) + 0.5) / paths
    return _exponentials(cycles * np.cos(arrivals), samples) / np.sqrt(paths)


def _check_oversampling(ratio: float) -> None:
    if not 1 <= ratio <= MAX_OVERSAMPLING:
        raise InputError(f"the oversampling must be from 1 to {MAX_OVERSAMPLING}, not {ratio:g}")


def _exponentials(cycles: Real, samples: int) -> Complex:
    return np.exp(2j * np.pi / samples * np.outer(np.arange(samples), cycles))
