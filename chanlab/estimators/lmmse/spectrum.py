"""Delay profiles without a resolution of their own, so that one serves any bandwidth."""

from dataclasses import dataclass
from functools import cache
from typing import Self

import numpy as np

from chanlab.radio.arrays import Complex, Index, Real
from chanlab.radio.correlation import steering
from chanlab.radio.factored import NEGLIGIBLE, compress
from chanlab.radio.layout import PilotLayout

_OVERSAMPLING = 4
_STEPS = 25
# The fit takes what lies this far below the channel's power for white.
_FLOOR = 1e-5


@dataclass(frozen=True, eq=False)
class DelaySpectrum:
    """Power spread evenly over each of some intervals of delay. A tap is one of width zero."""

    centres_s: Real
    widths_s: Real
    powers: Real

    @classmethod
    def exponential(cls, spread_s: float, start_s: float = 0.0) -> Self:
        """r(df) = 1 / (1 + j 2 pi spread df), down to -50 dB."""
        edges = 12 * np.linspace(0, 1, 25) ** 2
        centres = (edges[:-1] + edges[1:]) / 2
        powers = -np.diff(np.exp(-edges))
        return cls(start_s + spread_s * centres, spread_s * np.diff(edges), powers)

    @classmethod
    def uniform(cls, start_s: float, end_s: float) -> Self:
        return cls(np.array([(start_s + end_s) / 2]), np.array([end_s - start_s]), np.ones(1))

    @classmethod
    def fit(cls, covariance: Complex, subcarriers: Index, scs_khz: float) -> Self:
        """The stationary model of greatest likelihood for a sample covariance of unit diagonal.

        A periodogram would leak: four RB resolve 700 ns, more than most channels last. Here each
        delay's power is multiplied by a^H C^-1 S C^-1 a / a^H C^-1 a until the model C explains
        the sample S. The sums over a grid of delays are FFTs over the lags.
        """
        size = _OVERSAMPLING * max(int(np.ptp(subcarriers)) + 1, 64)
        lags = np.subtract.outer(subcarriers, subcarriers) % size
        floor = _FLOOR * np.eye(len(subcarriers))

        def by_delay(matrix: Complex) -> Real:
            real, imaginary = (
                np.bincount(lags.ravel(), part.ravel(), size) for part in (matrix.real, matrix.imag)
            )
            return np.fft.ifft(real + 1j * imaginary).real.clip(1e-30)

        powers = np.full(size, 1 / size)
        for _ in range(_STEPS):
            inverse = np.linalg.inv(np.fft.fft(powers)[lags] + floor)
            ratio = by_delay(inverse @ (covariance + floor) @ inverse) / by_delay(inverse)
            powers *= ratio**0.75  # a full step can oscillate
        period_s = 1e-3 / scs_khz
        keep = powers > 10 * _FLOOR / size * powers.sum()
        widths = np.full(keep.sum(), period_s / size)
        return cls(np.fft.fftfreq(size)[keep] * period_s, widths, powers[keep] / powers.sum())

    @classmethod
    def from_table(cls, table: Real) -> Self:
        return cls(*table)

    @property
    def table(self) -> Real:
        """[3, interval], for storage."""
        return np.stack([self.centres_s, self.widths_s, self.powers])

    def root(self, layout: PilotLayout, tolerance: float = NEGLIGIBLE) -> Complex:
        """A root of the covariance over the layout's subcarriers, by Gauss-Legendre quadrature."""
        frequencies_hz = np.arange(layout.subcarriers) * layout.scs_khz * 1e3
        cells = self.widths_s * frequencies_hz[-1]
        counts = np.ceil(1.6 * cells + 2 * np.cbrt(cells)).astype(int).clip(1)
        rules = [_quadrature(count) for count in counts.tolist()]
        nodes, weights = np.concatenate(rules, axis=1)
        delays_s = self.centres_s.repeat(counts) + nodes * self.widths_s.repeat(counts)
        amplitudes = np.sqrt(weights * self.powers.repeat(counts))
        return compress(steering(delays_s, frequencies_hz).T * amplitudes, tolerance)


@cache
def _quadrature(count: int) -> Real:
    """Nodes in (-1/2, 1/2) and weights that sum to one, [2, count]."""
    return np.array(np.polynomial.legendre.leggauss(count)) / 2
