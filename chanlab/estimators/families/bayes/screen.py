"""Ranking delay profiles by the pilots' periodogram, which makes a large bank cheap on a wide band.

Each bin is taken as independent, with the mean that the profile predicts (Whittle's likelihood).
The exact likelihood costs a matrix for each profile, and this one a row.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from chanlab.radio.arrays import Complex, Real
from chanlab.radio.factored import Modes, squared
from chanlab.radio.layout import PilotLayout

# A narrower band does not resolve the profiles, and the exact likelihood is cheap there.
_FEWEST_CELLS = 8
_FEWEST_PILOTS = 48
_OVERSAMPLING = 2
_KAISER_BETA = 2.0
_BINS_PER_FREEDOM = 2.5  # oversampling and the window make neighbouring bins alike


def prefix_cells(layout: PilotLayout) -> float:
    """The cyclic prefix in units of 1 / bandwidth: how many paths the band tells apart."""
    return layout.cyclic_prefix_s * layout.scs_khz * 1e3 * layout.subcarriers


def resolves_paths(layout: PilotLayout) -> bool:
    enough = prefix_cells(layout) >= _FEWEST_CELLS and layout.pilot_index.shape[1] >= _FEWEST_PILOTS
    return enough and layout.shares_pilots


class Screen:
    def __init__(self, layout: PilotLayout, profiles: Sequence[Modes]) -> None:
        pilots, size = layout.pilot_index[0], _OVERSAMPLING * layout.subcarriers
        # Only the delays where the first two profiles, the pooled and the widest, have most power.
        shapes = np.vstack([profile.synthesis for profile in profiles[:2]])
        bins = np.argsort(-squared(np.fft.ifft(shapes, size)).sum(axis=0))[: len(pilots)]
        window = np.kaiser(layout.subcarriers, _KAISER_BETA)[pilots, None]
        matched = np.exp(2j * np.pi * np.outer(pilots, bins) / size) * window
        self._matched = (matched / np.linalg.norm(window)).astype(np.complex64)
        self._expected = np.array(  # [profile, bin]
            [each.powers @ squared(each.analysis.conj().T @ self._matched) for each in profiles]
        )
        self._tables = lru_cache(maxsize=64)(self._at_snr)

    def score(self, snapshots: Complex, snr: float) -> tuple[Real, float]:
        """Each profile's log likelihood, and the best one's misfit in standard deviations.

        `snapshots` are [snapshot, pilot] in unit noise, each with the power `snr` at a pilot.
        """
        periodogram = squared(snapshots @ self._matched).mean(axis=0) + np.float32(1e-6)
        inverse, log_determinant = self._tables(round(2 * np.log2(snr)))
        scores = -(inverse @ periodogram + log_determinant) / _BINS_PER_FREEDOM
        # The deviance of an exponential variable has the mean 0.577 and the variance 0.645. Bins
        # count by their Wiener gain, since those of noise alone fit any profile.
        best = inverse[scores.argmax()]
        ratio, gain = periodogram * best, 1 - best
        excess = gain @ (ratio - np.log(ratio) - (1 + np.euler_gamma))
        return scores, float(excess / np.sqrt(0.645 * _BINS_PER_FREEDOM * (gain @ gain) + 1e-12))

    def _at_snr(self, half_octaves: int) -> tuple[Real, Real]:
        mean = 1 + 2 ** (half_octaves / 2) * self._expected
        return 1 / mean, np.log(mean).sum(axis=1)
