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
_RIDGE = 1e-9  # keeps the modes' covariance invertible for a channel that hardly moves
_PRIOR_SHIFT = 0.02  # an untrained prior falls exponentially with the shift over this


@dataclass(frozen=True)
class TimeModes:
    """Tables for one set of pilot symbols, under Jakes' spectrum at each largest Doppler shift."""

    analysis: Real  # orthonormal polynomials, [mode, pilot_symbol]
    log_powers: Real  # of each mode over the first, [shift, mode]
    synthesis: Real  # the Wiener filter from the modes to each symbol, [shift, symbol, mode]
    unexplained: Real  # the share of the channel's power that no mode explains, [shift, symbol]


@lru_cache(maxsize=128)
def time_modes(pilot_symbols: tuple[int, ...], symbols: int) -> TimeModes:
    """The tables for these pilot symbols in a slot of so many `symbols`."""
    pilots = np.array(pilot_symbols)
    centred = (pilots - pilots.mean()) / symbols
    monomials = np.vander(centred, min(len(pilots), _MOST_MODES), increasing=True)
    analysis = np.linalg.qr(monomials)[0].T
    lags = np.arange(symbols)[:, None] - pilots
    to_pilots = time_correlation(1.0, np.multiply.outer(_SHIFTS, lags))  # [shift, symbol, pilot]
    to_modes = to_pilots @ analysis.T
    covariance = analysis @ to_modes[:, pilots]
    inverse = np.linalg.inv(covariance + _RIDGE * np.eye(len(analysis)))
    # A single pilot symbol shows nothing of the speed, so its value is held rather than shrunk.
    synthesis = to_modes @ inverse if len(pilots) > 1 else np.ones_like(to_modes) * analysis
    unexplained = 1 + ((synthesis @ covariance - 2 * to_modes) * synthesis).sum(axis=-1)
    powers = np.diagonal(covariance, axis1=1, axis2=2).clip(_RIDGE)
    return TimeModes(analysis, np.log(powers / powers[:, :1]), synthesis, unexplained.clip(0))


@dataclass(frozen=True)
class Doppler:
    """The tables of `TimeModes`, averaged over the posterior of each slot's Doppler shift."""

    powers: Tensor  # [slot, mode]
    synthesis: Tensor  # [slot, symbol, mode]
    unexplained: Tensor  # [slot, symbol]


class DopplerPosterior(nn.Module):
    """Over the Doppler shifts: a learned prior, times the likelihood of the modes' power."""

    def __init__(self) -> None:
        super().__init__()
        self.log_prior = nn.Parameter(-torch.tensor(_SHIFTS / _PRIOR_SHIFT, dtype=torch.float32))
        # The logarithm of a factor on the log-likelihood, which is only approximate.
        self.log_trust = nn.Parameter(torch.zeros(()))

    def forward(
        self, periodograms: Tensor, occupied: Tensor, dof: Tensor, modes: TimeModes
    ) -> Doppler:
        """The posterior means of the tables in `modes`.

        Args:
            periodograms: Of each time mode, [slot, mode, bin].
            occupied: Near 1 where a bin holds a channel, and near 0 elsewhere, [slot, bin].
            dof: The degrees of freedom of a bin, [slot].
            modes: The tables of the slot's pilot symbols.
        """
        weights = occupied.square() + 1e-4
        ratios = table(np.exp(modes.log_powers[:, 1:, None]), periodograms)
        terms = weights[:, None, None] * (1 + ratios * periodograms[:, None, :1])
        expected = terms.sum(dim=3)  # [slot, shift, mode]
        observed = (weights[:, None] * periodograms[:, 1:]).sum(dim=2)[:, None] + 1e-9
        # The sum is about Gamma distributed, and a few strong bins may make up most of it.
        shape = dof[:, None, None] * expected.square() / terms.square().sum(dim=3)
        ratio = observed / expected
        log_likelihood = (shape * (ratio.log() - ratio + 1) + shape.log() / 2).sum(dim=2)
        log_posterior = 4 * self.log_prior + self.log_trust.exp() * log_likelihood
        posterior = torch.softmax(log_posterior, dim=1)
        synthesis = posterior @ table(modes.synthesis.reshape(len(_SHIFTS), -1), periodograms)
        return Doppler(
            torch.exp(posterior @ table(modes.log_powers, periodograms)),
            synthesis.unflatten(1, modes.synthesis.shape[1:]),
            posterior @ table(modes.unexplained, periodograms),
        )
