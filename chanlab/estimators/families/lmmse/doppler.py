"""A covariance over all symbols, from one that was measured on the pilot symbols alone.

The pilots show the correlation at a few lags. Of all Doppler spectra that have those, the one of
greatest entropy assumes least. For two pilot symbols and slow fading it is a Gaussian.
"""

import numpy as np
from scipy import optimize, special

from chanlab.radio.arrays import Complex, Index, Real
from chanlab.radio.layout import PilotLayout

# Doppler shifts in cycles a symbol: the highest of all, and the highest if the pilots show none.
_HIGHEST_SHIFT = 0.1
_HIGHEST_UNSEEN_SHIFT = 0.01
_SHIFTS = 1025  # the points of the spectrum
# Slots that correlate less are taken to have a new phase each, which no spectrum describes.
_COHERENT = 0.5
_LEAST_ERROR = 1e-4  # of a measured correlation
_LOADING = 10  # standard errors, on the diagonal of the covariance that interpolates a correction
_NEWTON_STEPS = 60


def over_all_symbols(
    measured: Complex, symbols: Index, length: int, layout: PilotLayout, error: float
) -> Complex:
    """Extend a covariance of unit mean variance from `symbols` to all `length` of a window.

    `error` is the standard error of its entries.
    """
    error = max(error, _LEAST_ERROR)
    every = np.arange(length)
    lags = every[:, None] - every
    at_pilots = np.ix_(symbols, symbols)
    next_slot = measured[lags[at_pilots] == layout.symbols]
    related = np.ones((length, length), bool)
    if next_slot.size and abs(next_slot.mean()) < _COHERENT:
        related = np.equal.outer(every // layout.symbols, every // layout.symbols)

    pilot_lags = np.where(related, lags, 0)[at_pilots]
    known_lags = np.unique(pilot_lags[pilot_lags > 0])
    correlations = np.array([measured[pilot_lags == lag].mean() for lag in known_lags])
    power = measured.diagonal().mean().real
    shifts, powers = _greatest_entropy(known_lags, correlations / power, error)
    by_lag = np.exp(2j * np.pi * np.outer(every, shifts)) @ powers
    model = np.where(lags >= 0, by_lag[abs(lags)], by_lag[abs(lags)].conj()) * related

    # What the model misses of the measurement is interpolated as a channel would be.
    loaded = model[at_pilots] + _LOADING * error * np.eye(len(symbols))
    weights = np.linalg.solve(loaded, model[symbols])
    return model + weights.conj().T @ (measured - model[at_pilots]) @ weights


def _greatest_entropy(lags: Index, correlations: Complex, error: float) -> tuple[Real, Real]:
    """Doppler shifts and their powers. Newton's method solves the dual problem, which is convex."""
    if not len(lags):
        flat = np.full(_SHIFTS, 1 / _SHIFTS)
        return np.linspace(-_HIGHEST_UNSEEN_SHIFT, _HIGHEST_UNSEEN_SHIFT, _SHIFTS), flat
    shifts = min(_HIGHEST_SHIFT, 0.5 / lags[0]) * np.linspace(-1, 1, _SHIFTS)
    angles = 2 * np.pi * np.outer(lags, shifts)
    features = np.vstack([np.cos(angles), np.sin(angles)])
    wanted = np.concatenate([correlations.real, correlations.imag])
    ridge = error**2

    def dual(weights: Real) -> tuple[float, Real]:
        logits = weights @ features
        value = special.logsumexp(logits) - weights @ wanted + ridge * weights @ weights / 2
        return value, features @ special.softmax(logits) - wanted + ridge * weights

    def curvature(weights: Real) -> Real:
        powers = special.softmax(weights @ features)
        centred = features - (features @ powers)[:, None]
        return (centred * powers) @ centred.T + ridge * np.eye(len(weights))

    found = optimize.minimize(
        dual,
        0 * wanted,
        jac=True,
        hess=curvature,
        method="trust-exact",
        options={"maxiter": _NEWTON_STEPS},
    )
    return shifts, special.softmax(found.x @ features)
