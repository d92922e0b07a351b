"""The pilot symbols as time modes (mean, slope, curvature, ...), and Jakes' spectra over them."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor, nn

from chanlab.estimators.stages.arrays import table
from chanlab.radio.arrays import Real
from chanlab.radio.correlation import time_correlation

# The largest Doppler shifts that are tried, in cycles a symbol: 6 to 1700 Hz at 30 kHz.
_SHIFTS = np.geomspace(2e-4, 0.06, 16)
_MOST_MODES = 4
_RIDGE = 1e-9


@dataclass(frozen=True)
class TimeModes:
    analysis: Real  # orthonormal polynomials, [mode, pilot_symbol]
    log_powers: Real  # of each mode over the first, [shift, mode]
    synthesis: Real  # [shift, symbol, mode]
    unseen: Real  # the share of the channel's power that no mode explains, [shift, symbol]


@lru_cache(maxsize=128)
def time_modes(pilot_symbols: tuple[int, ...], symbols: int) -> TimeModes:
    pilots = np.array(pilot_symbols)
    centred = (pilots - pilots.mean()) / symbols
    analysis = np.linalg.qr(np.vander(centred, min(len(pilots), _MOST_MODES), increasing=True))[0].T
    lags = np.arange(symbols)[:, None] - pilots
    to_pilots = time_correlation(1.0, np.multiply.outer(_SHIFTS, lags))  # [shift, symbol, pilot]
    to_modes = to_pilots @ analysis.T
    covariance = analysis @ to_modes[:, pilots]
    inverse = np.linalg.inv(covariance + _RIDGE * np.eye(len(analysis)))
    # A single pilot symbol shows nothing of the speed, so its value is held rather than shrunk.
    synthesis = to_modes @ inverse if len(pilots) > 1 else np.ones_like(to_modes) * analysis
    unseen = 1 + ((synthesis @ covariance - 2 * to_modes) * synthesis).sum(axis=-1)
    powers = np.diagonal(covariance, axis1=1, axis2=2).clip(_RIDGE)
    return TimeModes(analysis, np.log(powers / powers[:, :1]), synthesis, unseen.clip(0))


@dataclass(frozen=True)
class Doppler:
    """The tables of `TimeModes`, averaged over the posterior of each slot's Doppler shift."""

    powers: Tensor  # [slot, mode]
    synthesis: Tensor  # [slot, symbol, mode]
    unseen: Tensor  # [slot, symbol]


class DopplerPosterior(nn.Module):
    """Over the Doppler shifts: a learned prior, times the likelihood of the modes' power."""

    def __init__(self) -> None:
        super().__init__()
        self.log_prior = nn.Parameter(-torch.tensor(_SHIFTS / 0.02, dtype=torch.float32))
        self.log_trust = nn.Parameter(torch.zeros(()))

    def forward(
        self, powers: Tensor, occupied: Tensor, freedom: Tensor, modes: TimeModes
    ) -> Doppler:
        """From the periodogram of each time mode, [slot, mode, bin].

        `occupied`, [slot, bin], is near 1 where there is a channel. `freedom`, [slot], is the
        number of independent values that a bin stands for.
        """
        weights = occupied.square() + 1e-4
        ratios = table(np.exp(modes.log_powers[:, 1:, None]), powers)
        terms = weights[:, None, None] * (1 + ratios * powers[:, None, :1])
        expected = terms.sum(dim=3)  # [slot, shift, mode]
        seen = (weights[:, None] * powers[:, 1:]).sum(dim=2)[:, None] + 1e-9
        # The sum is about Gamma distributed, and a few strong bins may make up most of it.
        shape = freedom[:, None, None] * expected.square() / terms.square().sum(dim=3)
        ratio = seen / expected
        likelihood = (shape * (ratio.log() - ratio + 1) + shape.log() / 2).sum(dim=2)
        posterior = torch.softmax(4 * self.log_prior + self.log_trust.exp() * likelihood, dim=1)
        synthesis = posterior @ table(modes.synthesis.reshape(len(_SHIFTS), -1), powers)
        return Doppler(
            torch.exp(posterior @ table(modes.log_powers, powers)),
            synthesis.unflatten(1, modes.synthesis.shape[1:]),
            posterior @ table(modes.unseen, powers),
        )
