"""Captures of one channel, which differ by little but their phase, timing and noise."""

from math import ceil

import numpy as np
from scipy.fft import fft, next_fast_len

from chanlab.radio.arrays import Complex, Index, Mask, Real, energy

_MOST_ANTENNAS = 8  # that are compared
_KEPT_SAMPLES = 64  # spread over the data, for comparing distant ones
_FEWEST_SAMPLES = 20
_OVERSAMPLING = 4  # of the search for the delay between two samples
_NEAR = 0.1  # the share of the power by which two samples of one channel may differ
_CONTRAST = 3  # samples of two channels must differ so many times as much


class Runs:
    """Finds runs: successive samples that are nearly one channel, as packets of a still link are.

    It compares each of `count` trajectories with the one before it, and a few with distant ones.
    Their values lie on the subcarriers `bins`.
    """

    def __init__(self, bins: Index, count: int) -> None:
        self._bins = bins - bins[0]
        self._stride = ceil(count / _KEPT_SAMPLES)
        self._seen = 0
        self._correlation: list[Real] = []
        self._kept: list[Complex] = []
        self._last: Complex | None = None

    def add(self, unit: Complex) -> None:
        """Take the next trajectories at unit power, [trajectory, slot, antenna, symbol, bin]."""
        antenna_step = ceil(unit.shape[2] / _MOST_ANTENNAS)
        rows = unit[:, 0, ::antenna_step, 0]
        rows = rows / np.sqrt(energy(rows, 1)).clip(1e-30).astype("f4")[:, None, None]
        last = 0 * rows[:1] if self._last is None else self._last
        before = np.concatenate([last, rows[:-1]])
        self._correlation.append(self._best_delay((rows * before.conj()).sum(axis=1)))
        self._kept.append(rows[-self._seen % self._stride :: self._stride].copy())
        self._seen += len(rows)
        self._last = rows[-1:]

    def labels(self, usable: Mask, noise_share: Real) -> Index | None:
        """The run of each trajectory; None unless most are far nearer the next than to others."""
        kept, kept_noise = self._kept_among(usable, noise_share)
        pairs = usable & np.roll(usable, 1)
        if usable.sum() < _FEWEST_SAMPLES or len(kept) < 2 or not pairs.any():
            return None
        near = _distance(np.concatenate(self._correlation), noise_share, np.roll(noise_share, 1))
        far = self._far(kept, kept_noise)
        if np.median(near[pairs]) >= min(_NEAR, far / _CONTRAST):
            return None
        # A trajectory of zeros or NaN ends no run.
        is_void = np.concatenate(self._correlation) == 0
        goes_on = (near < far / _CONTRAST) | is_void
        return np.cumsum(~goes_on)

    def is_one_channel(self, usable: Mask, noise_share: Real) -> bool:
        """Whether distant samples are alike, and not just as any two single paths are."""
        kept, kept_noise = self._kept_among(usable, noise_share)
        if len(kept) < _FEWEST_SAMPLES:
            return False
        paths = self._best_delay(kept.reshape(-1, len(self._bins))).reshape(len(kept), -1)
        in_one_path = np.median(paths.sum(axis=1) / (1 - kept_noise)) / len(self._bins)
        return bool(self._far(kept, kept_noise) < min(_NEAR, (1 - in_one_path) / _CONTRAST**2))

    def _kept_among(self, usable: Mask, noise_share: Real) -> tuple[Complex, Real]:
        chosen = usable[:: self._stride]
        return np.concatenate(self._kept)[chosen], noise_share[:: self._stride][chosen]

    def _far(self, kept: Complex, noise_share: Real) -> float:
        """The median `_distance` between samples that lie half the data apart."""
        others = np.roll(kept, len(kept) // 2, axis=0)
        correlation = self._best_delay((kept * others.conj()).sum(axis=1))
        others_noise = np.roll(noise_share, len(kept) // 2)
        return float(np.median(_distance(correlation, noise_share, others_noise)))

    def _best_delay(self, products: Complex) -> Real:
        """The largest |sum over k of products[k] exp(-j k x)|^2 for any x, [row]."""
        size = next_fast_len(_OVERSAMPLING * (int(self._bins[-1]) + 1))
        padded = np.zeros((len(products), size), np.complex64)
        padded[:, self._bins] = products
        spectrum = np.abs(fft(padded, overwrite_x=True))
        around = (spectrum.argmax(axis=1)[:, None] + [-1, 0, 1]) % size
        below, peak, above = np.take_along_axis(spectrum, around, axis=1).T
        # The top of the parabola through these three.
        top = peak + (above - below) ** 2 / (8 * (2 * peak - below - above)).clip(1e-9)
        return top**2


def _distance(correlation: Real, noise_share: Real, others_noise: Real) -> Real:
    """The share of one channel's power that another does not explain, with the noise taken out.

    It is never less than what interpolation and the estimate of the noise leave in doubt.
    """
    least = 1e-3 + (noise_share + others_noise) / 40
    return np.maximum(1 - correlation / ((1 - noise_share) * (1 - others_noise)), least)
