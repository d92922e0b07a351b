"""Ranking delay profiles by the pilots' periodogram, which makes a large bank cheap on a wide band.

Each bin P of the periodogram is taken as independent and exponential, with the mean m that the
profile predicts. That is Whittle's likelihood:

    log p(pilots | profile) = -sum(P / m + log m)

The exact likelihood costs a matrix for each profile, and this one a row.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from chanlab.radio.arrays import Array, Complex, Real, namespace, squared
from chanlab.radio.factored import Modes
from chanlab.radio.layout import PilotLayout

BINS_PER_FREEDOM = 2.5  # oversampling and the window make so many neighbouring bins alike
LEAST_PERIODOGRAM = 1e-6  # keeps its logarithm finite
SNR_STEPS_PER_OCTAVE = 2  # the SNR is rounded to these, so that the tables can be cached

# A narrower band does not resolve the profiles, and the exact likelihood is cheap there.
_FEWEST_CELLS = 8
_FEWEST_PILOTS = 48
_OVERSAMPLING = 2
_KAISER_BETA = 2.0
# Of x - log x, for an exponential x of mean one.
_DEVIANCE_MEAN = 1 + np.euler_gamma
_DEVIANCE_VAR = 0.645


def prefix_cells(layout: PilotLayout) -> float:
    """The cyclic prefix in units of 1 / bandwidth: how many paths the band tells apart."""
    return layout.cyclic_prefix_share * layout.subcarriers


def resolves_paths(layout: PilotLayout) -> bool:
    """Whether the band is wide enough for the screen, and for a search for paths."""
    enough = prefix_cells(layout) >= _FEWEST_CELLS and layout.pilot_index.shape[1] >= _FEWEST_PILOTS
    return enough and layout.shares_pilots


class Screen:
    """The periodogram that each delay profile predicts, for one layout."""

    def __init__(self, layout: PilotLayout, profiles: Sequence[Modes]) -> None:
        pilots = layout.pilot_index[0]
        size = _OVERSAMPLING * layout.subcarriers
        # Only the delays where the first two profiles, the pooled and the widest, have most power.
        shapes = np.vstack([profile.synthesis for profile in profiles[:2]])
        bins = np.argsort(-squared(np.fft.ifft(shapes, size)).sum(axis=0))[: len(pilots)]
        window = np.kaiser(layout.subcarriers, _KAISER_BETA)[pilots, None]
        transform = np.exp(2j * np.pi * np.outer(pilots, bins) / size) * window
        self.transform = (transform / np.linalg.norm(window)).astype(np.complex64)  # [pilot, bin]
        self.expected = np.array(  # for a channel of unit power and no noise, [profile, bin]
            [each.powers @ squared(each.analysis.conj().T @ self.transform) for each in profiles]
        )
        self._tables = lru_cache(maxsize=64)(self._tables_at)

    def score(self, snapshots: Complex, snr: float) -> tuple[Real, float]:
        """Each profile's log likelihood, and the best one's misfit in standard deviations.

        `snapshots` are [snapshot, pilot] in unit noise, each with the power `snr` at a pilot.
        """
        periodogram = squared(snapshots @ self.transform).mean(axis=0) + LEAST_PERIODOGRAM
        inverse_mean, log_determinant = self._tables(round(SNR_STEPS_PER_OCTAVE * np.log2(snr)))
        scores = -(inverse_mean @ periodogram + log_determinant) / BINS_PER_FREEDOM
        return scores, float(misfit(periodogram, inverse_mean[scores.argmax()]))

    def _tables_at(self, snr_steps: int) -> tuple[Real, Real]:
        mean = 1 + 2 ** (snr_steps / SNR_STEPS_PER_OCTAVE) * self.expected
        return 1 / mean, np.log(mean).sum(axis=1)


def misfit(periodogram: Array, inverse_mean: Array) -> Array:
    """By how many standard deviations a periodogram, [..., bin], fits worse than it should.

    Bins count by their Wiener gain, since those of noise alone fit any profile.
    """
    xp = namespace(periodogram)
    ratio = periodogram * inverse_mean
    gain = 1 - inverse_mean
    excess = (gain * (ratio - xp.log(ratio) - _DEVIANCE_MEAN)).sum(axis=-1)
    variance = _DEVIANCE_VAR * BINS_PER_FREEDOM * (gain * gain).sum(axis=-1)
    return excess / xp.sqrt(variance + 1e-12)
