"""The delay profiles of TR 38.901 as hints: which of them fits the periodogram, and where.

A few snapshots show only the paths that happen to be strong. Where those lie as in TDL-A, B or C
at some delay spread, the table tells where the others are. The network decides how far to follow
the hint, and is told how well it fits, so that it can ignore the hint on other channels.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor, nn

from chanlab.estimators.families.delaynet.band import Band, taper
from chanlab.estimators.families.delaynet.layers import broadcast
from chanlab.estimators.stages.arrays import table
from chanlab.radio.arrays import Complex, Real
from chanlab.radio.profiles import SCALED_TDL

PROFILES = ("TDL-A", "TDL-B", "TDL-C")
# RMS delay spreads, in cycles a cell: 6 to 410 ns in NR at 30 kHz.
_SPREADS = np.arange(1, 75) / 1000
_LEAST_SNR = 0.05  # that the profiles are scaled to, where the periodogram shows only noise


@dataclass(frozen=True)
class Hint:
    """The spectrum that the tap tables suggest, [slot, bin], in the units of the periodogram."""

    level: Tensor  # the mean of the profiles over their posterior, at their shifts
    misfit: Tensor  # of the best one, in nats a bin; the same for all bins


class ProfileMatch(nn.Module):
    """Whittle's likelihood of each profile at every circular shift, taken by FFT."""

    def __init__(self) -> None:
        super().__init__()
        # The logarithm of a factor on the log-likelihood, which is only approximate.
        self.log_trust = nn.Parameter(torch.zeros(()))

    def forward(self, periodogram: Tensor, dof: Tensor, band: Band) -> Hint:
        """The hint for a tapered `periodogram`, [slot, bin], whose bins have `dof`, [slot]."""
        bins = band.bins
        snr = (periodogram.mean(dim=1, keepdim=True) - 1).clamp(min=_LEAST_SNR)
        expected = 1 + snr[..., None] * table(periodograms(bins, band.cells.part_size), snr)
        products = torch.fft.rfft(periodogram)[:, None] * torch.fft.rfft(1 / expected).conj()
        # The negative log-likelihood, sum(periodogram / expected + log expected), of each shift:
        # [slot, profile, shift].
        cost = torch.fft.irfft(products, bins) + expected.log().sum(dim=2, keepdim=True)
        least = cost.amin(dim=(1, 2), keepdim=True)
        inverse_temperature = (self.log_trust.exp() * dof)[:, None, None]
        weights = torch.exp((inverse_temperature * (least - cost)).clamp(min=-30))

        shifted = torch.fft.rfft(weights) * table(_transforms(bins), snr)
        level = torch.fft.irfft(shifted.sum(dim=1), bins) / weights.sum(dim=(1, 2))[:, None]
        best_possible = 1 + (periodogram + 1e-3).log().mean(dim=1, keepdim=True)
        misfit = (least[:, 0] / bins - best_possible).clamp(min=0)
        return Hint(snr * level.clamp(min=1e-4) + 1e-3, broadcast(misfit, level.detach()))


@lru_cache(maxsize=4)
def shapes(bins: int) -> Real:
    """The delay spectrum of each table at each delay spread, [profile, bin], of mean 1.

    A tap between two bins is shared between them.
    """
    found = np.zeros((len(PROFILES), len(_SPREADS), bins))
    for name, by_spread in zip(PROFILES, found, strict=True):
        profile = SCALED_TDL[name]
        for spread, shape in zip(_SPREADS, by_spread, strict=True):
            fraction, below = np.modf(profile.delays_ns * spread * bins)
            np.add.at(shape, below.astype(int) % bins, profile.powers * (1 - fraction))
            np.add.at(shape, (below.astype(int) + 1) % bins, profile.powers * fraction)
    return bins * found.reshape(-1, bins)


@lru_cache(maxsize=128)
def periodograms(bins: int, cells: int) -> Real:
    """The mean tapered periodogram of each shape over so many cells, [profile, bin]."""
    window = np.abs(np.fft.fft(taper(cells), bins)) ** 2 / bins
    return np.fft.irfft(_transforms(bins) * np.fft.rfft(window)).clip(0).astype(np.float32)


@lru_cache(maxsize=4)
def _transforms(bins: int) -> Complex:
    return np.fft.rfft(shapes(bins)).astype(np.complex64)
