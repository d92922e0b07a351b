"""Delay profiles without a resolution of their own, so that one serves any bandwidth."""

from dataclasses import dataclass
from functools import cache
from typing import Self

import numpy as np

from chanlab.radio.arrays import Complex, Index, Real
from chanlab.radio.correlation import steering
from chanlab.radio.factored import NEGLIGIBLE, compress
from chanlab.radio.layout import PilotLayout

_OVERSAMPLING = 4  # delays of the fit's grid for each subcarrier
_STEPS = 25
_DAMPING = 0.75  # the exponent of each step's factor: a full step can oscillate
# The fit takes what lies this far below the channel's power for white.
_FLOOR = 1e-5
# Under noise, an empty delay's power falls only as one over the number of steps.
_NOISY_STEPS = 120
_LEAST_GAIN = 0.02  # of a Wiener filter at a delay, for that delay to count as occupied
_STANDARD_ERRORS = 3  # by which that gain must also stand out of the noise


@dataclass(frozen=True, eq=False)
class DelaySpectrum:
    """Power spread evenly over each of some intervals of delay. A tap is one of width zero."""

    centres_s: Real
    widths_s: Real
    powers: Real

    @classmethod
    def exponential(cls, spread_s: float, start_s: float = 0.0) -> Self:
        """r(df) = 1 / (1 + j 2 pi spread df), down to -50 dB."""
        # In spreads: 24 intervals, which are narrowest where the power is.
        edges = 12 * np.linspace(0, 1, 25) ** 2
        centres = (edges[:-1] + edges[1:]) / 2
        powers = -np.diff(np.exp(-edges))
        return cls(start_s + spread_s * centres, spread_s * np.diff(edges), powers)

    @classmethod
    def uniform(cls, start_s: float, end_s: float) -> Self:
        """Even power between two delays."""
        return cls(np.array([(start_s + end_s) / 2]), np.array([end_s - start_s]), np.ones(1))

    @classmethod
    def fit(cls, covariance: Complex, subcarriers: Index, scs_khz: float) -> Self:
        """The stationary model of greatest likelihood for a sample covariance of unit diagonal.

        A periodogram would leak: four RB resolve 700 ns, more than most channels last. Here each
        delay's power is multiplied by a^H C^-1 S C^-1 a / a^H C^-1 a until the model C explains
        the sample S. The sums over a grid of delays are FFTs over the lags.
        """
        size = _grid_size(subcarriers)
        floor = _FLOOR * np.eye(len(subcarriers))
        start = np.full(size, 1 / size)
        powers, _ = _likeliest(covariance + floor, _FLOOR, subcarriers, start, _STEPS)
        above_floor = powers > 10 * _FLOOR / size * powers.sum()
        return cls._on_grid(powers, above_floor, scs_khz)

    @classmethod
    def fit_noisy(
        cls,
        covariance: Complex,
        noise_var: float,
        snapshots: int,
        subcarriers: Index,
        layout: PilotLayout,
    ) -> Self:
        """As `fit`, for the covariance of so many `snapshots` with white noise in it.

        A comb of pilots cannot tell a delay from its repetitions, and the one that lies nearest to
        the cyclic prefix is taken. Delays that do not stand out of the noise are left empty.
        """
        size = _grid_size(subcarriers)
        step = max(1, round(np.ptp(subcarriers) / max(len(subcarriers) - 1, 1)))
        # In symbols: one period of the comb, centred a quarter of the way into the prefix.
        middle = layout.cyclic_prefix_share / 4
        possible = np.abs((np.fft.fftfreq(size) - middle + 0.5) % 1 - 0.5) <= 0.5 / step
        sample = covariance + _FLOOR * np.eye(len(subcarriers))
        powers, gains = _likeliest(
            sample, noise_var + _FLOOR, subcarriers, possible / possible.sum(), _NOISY_STEPS
        )
        keep = possible & (gains > max(_LEAST_GAIN, _STANDARD_ERRORS / snapshots**0.5))
        keep[powers.argmax()] = True
        return cls._on_grid(powers, keep, layout.scs_khz)

    @classmethod
    def _on_grid(cls, powers: Real, keep: np.ndarray, scs_khz: float) -> Self:
        period_s = 1e-3 / scs_khz
        centres_s = np.fft.fftfreq(len(powers))[keep] * period_s
        widths_s = np.full(keep.sum(), period_s / len(powers))
        return cls(centres_s, widths_s, powers[keep] / powers.sum())

    @classmethod
    def from_table(cls, table: Real) -> Self:
        """The inverse of `table`."""
        return cls(*table)

    @property
    def table(self) -> Real:
        """[3, interval], for storage."""
        return np.stack([self.centres_s, self.widths_s, self.powers])

    def root(
        self, layout: PilotLayout, tolerance: float = NEGLIGIBLE, at: Index | slice = slice(None)
    ) -> Complex:
        """A root of the covariance over the layout's subcarriers, or over those `at` some places.

        The intervals are integrated by Gauss-Legendre quadrature.
        """
        frequencies_hz = np.arange(layout.subcarriers) * layout.scs_khz * 1e3
        cells = self.widths_s * frequencies_hz[-1]
        # Nodes enough for the cycles that each interval's delays make across the band.
        counts = np.ceil(1.6 * cells + 2 * np.cbrt(cells)).astype(int).clip(1)
        rules = [_quadrature(count) for count in counts.tolist()]
        nodes, weights = np.concatenate(rules, axis=1)
        delays_s = self.centres_s.repeat(counts) + nodes * self.widths_s.repeat(counts)
        amplitudes = np.sqrt(weights * self.powers.repeat(counts))
        return compress(steering(delays_s, frequencies_hz[at]).T * amplitudes, tolerance)


def _grid_size(subcarriers: Index) -> int:
    return _OVERSAMPLING * max(int(np.ptp(subcarriers)) + 1, 64)


def _likeliest(
    sample: Complex, noise_var: float, subcarriers: Index, start: Real, steps: int
) -> tuple[Real, Real]:
    """The power at each delay of the grid, and the gain of the Wiener filter there."""
    size = len(start)
    lags = np.subtract.outer(subcarriers, subcarriers) % size
    noise = noise_var * np.eye(len(subcarriers))

    def by_delay(matrix: Complex) -> Real:
        """a^H matrix a for the steering vector a of each delay, over the grid's size."""
        real = np.bincount(lags.ravel(), matrix.real.ravel(), size)
        imaginary = np.bincount(lags.ravel(), matrix.imag.ravel(), size)
        return np.fft.ifft(real + 1j * imaginary).real.clip(1e-30)

    powers = start
    for _ in range(steps):
        inverse = np.linalg.inv(np.fft.fft(powers)[lags] + noise)
        expected = by_delay(inverse)
        ratio = by_delay(inverse @ sample @ inverse) / expected
        powers = powers * ratio**_DAMPING
    return powers, 1 - noise_var * expected * size / len(subcarriers)


@cache
def _quadrature(count: int) -> Real:
    """Nodes in (-1/2, 1/2) and weights that sum to one, [2, count]."""
    return np.array(np.polynomial.legendre.leggauss(count)) / 2
