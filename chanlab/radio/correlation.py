"""Second-order statistics of fading channels in closed form: r[k] = E[h[n + k] conj(h[n])]."""

import numpy as np
from numpy.typing import ArrayLike

from chanlab.radio.arrays import Complex, Real


def steering(delays_s: ArrayLike, frequencies_hz: ArrayLike) -> Complex:
    """What a path of each delay does at each frequency, [*delays, *frequencies]."""
    return np.exp(-2j * np.pi * np.multiply.outer(delays_s, frequencies_hz))


def time_correlation(doppler_hz: float, lags_s: ArrayLike) -> Real:
    """Jakes' J0(2 pi doppler lag), in the shape of `lags_s`."""
    from scipy.special import j0  # slow to import, and reading a scenario does not need it

    return j0(2 * np.pi * doppler_hz * np.asarray(lags_s))


def antenna_correlation(array_shape: tuple[int, int, int], alpha: float) -> Real:
    """[antenna, antenna]: alpha ** (distance / length) ** 2 along the columns and along the rows.

    This is TS 38.101-4, Annex B.2.3.1, for any size of array. Polarisations are uncorrelated.
    """
    polarisations, *sides = array_shape
    correlation = np.eye(polarisations)
    for side in sides:
        places = np.linspace(0, 1, side)
        correlation = np.kron(correlation, alpha ** np.subtract.outer(places, places) ** 2)
    return correlation
