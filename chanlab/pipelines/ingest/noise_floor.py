"""Whether values that were given as true channels have white noise on them.

A channel has few paths or a limited delay spread, so the covariance of some neighbouring
subcarriers has eigenvalues near zero. Noise lifts them all to one level. Long and rich channels
can lift them too, so the level must also pass every other test of noise that the data allows.
"""

from math import comb

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from chanlab.radio.arrays import Complex, Real, from_db, white_noise

_SHORTEST_BAND = 18  # subcarriers
_LONGEST_WINDOW = 24  # subcarriers, whose covariance is taken
_MOST_SUBCARRIERS = 512  # that are looked at
_NEGLIGIBLE_DB = -35  # of the power
_SPREAD_MARGIN = 1.5  # over the spread of white noise's own eigenvalues
_LEAST_ROUGHNESS = 0.25  # of what the noise alone would give


def noise_share(values: Complex) -> float:
    """The median share of the power that is white noise; 0 if none can be made out.

    `values` are [sample, antenna, symbol, subcarrier], on evenly spaced subcarriers.
    """
    values = values[..., :_MOST_SUBCARRIERS].astype(np.complex128)
    values = values[values.any(axis=(1, 2, 3))]
    if values.shape[-1] < _SHORTEST_BAND or not len(values):
        return 0.0
    values /= np.sqrt(np.mean(np.abs(values) ** 2, axis=(1, 2, 3), keepdims=True))
    rows = values[:, :, 0]
    own, pooled = _lowest_eigenvalues(rows)
    white_own, white_pooled = _lowest_eigenvalues(white_noise(np.random.default_rng(0), rows.shape))
    share = float(np.median(own.mean(axis=1)) / white_own.mean())
    if share < from_db(_NEGLIGIBLE_DB):
        return 0.0

    is_flat = all(
        _spread(found) < _SPREAD_MARGIN * _spread(white)
        for found, white in ((own, white_own), (pooled, white_pooled))
    )
    # Noise is on every value. Steps between precoders are not, and a channel changes slowly.
    long_axes = [axis for axis in (2, 3) if values.shape[axis] > 1]
    is_everywhere = all(_roughness(values, axis) > _LEAST_ROUGHNESS * share for axis in long_axes)
    return min(share, 1.0) if is_flat and is_everywhere else 0.0


def _lowest_eigenvalues(rows: Complex) -> tuple[Real, Real]:
    """The lowest third, ascending: of each sample, [sample, mode], and of all, [1, mode]."""
    width = rows.shape[-1]
    length = min(width // 3, _LONGEST_WINDOW)
    # Without its timing offset, each sample leaves the same delays empty.
    slope = np.angle(np.vecdot(rows[..., :-1], rows[..., 1:]).sum(axis=1))
    rows = rows * np.exp(-1j * slope[:, None, None] * np.arange(width))
    covariances = np.empty((len(rows), length, length), np.complex128)
    for index, sample in enumerate(rows):
        windows = sliding_window_view(sample, length, axis=-1).reshape(-1, length)
        forward = windows.T @ windows.conj() / len(windows)
        covariances[index] = (forward + forward[::-1, ::-1].conj()) / 2
    own = np.linalg.eigvalsh(covariances)[:, : length // 3].clip(1e-12)
    weights = 1 / own.mean(axis=1)
    pooled = np.linalg.eigvalsh(np.average(covariances, axis=0, weights=weights))
    return own, pooled[None, : length // 3].clip(1e-12)


def _spread(eigenvalues: Real) -> float:
    """The median ratio of the largest of these eigenvalues to the smallest."""
    return float(np.median(eigenvalues[:, -1] / eigenvalues[:, 0]))


def _roughness(values: Complex, axis: int) -> float:
    """The variance of the white noise that would give the median difference along an axis."""
    order = min(4, values.shape[axis] - 1)
    powers = np.abs(np.diff(values, order, axis=axis)) ** 2
    return float(np.median(powers) / (np.log(2) * comb(2 * order, order)))
