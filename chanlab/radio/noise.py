"""The noise variance and the channel power, from the pilots alone."""

from functools import lru_cache

import numpy as np

from chanlab.radio.arrays import Complex, Real, energy
from chanlab.radio.observation import Observation

# Wide bands are cut into pieces of about this many pilots, which bounds the matrices.
_PIECE = 64
# Delays that a channel may occupy, in units of the symbol without its prefix: from a little
# early to somewhat past the normal cyclic prefix of 1/14.
_EARLIEST, _LATEST = -0.005, 0.1
_QUIET = 1e-3


def running_mean(per_slot: Real) -> Real:
    """The mean over the slots so far, [batch, slot]: an average that stays causal."""
    return per_slot.cumsum(axis=1) / np.arange(1, per_slot.shape[1] + 1)


def pilot_power(observation: Observation) -> Real:
    """Mean |LS estimate|^2 of each slot, noise included, [batch, slot]."""
    values = observation.values
    return energy(values, 2) / values[0, 0].size


def estimate_noise_var(observation: Observation) -> Real:
    """The power of the pilots at delays that no channel reaches, [batch, slot]."""
    values, layout = observation.values, observation.layout
    total, dimensions = np.zeros(values.shape[:2]), 0
    pieces = max(1, round(values.shape[-1] / _PIECE))
    for antennas in [slice(None)] if layout.shares_pilots else range(layout.antennas):
        positions = np.atleast_2d(layout.pilot_index[antennas])[0]
        for piece in np.array_split(np.arange(len(positions)), pieces):
            basis = _quiet_directions(tuple((positions[piece] - positions[piece[0]]).tolist()))
            quiet = values[:, :, antennas][..., piece] @ basis
            total += energy(quiet, 2)
            dimensions += quiet[0, 0].size
    return running_mean(total / dimensions)


@lru_cache(maxsize=256)
def _quiet_directions(positions: tuple[int, ...]) -> Complex:
    """Orthonormal directions, [pilot, direction], that a channel leaves (nearly) empty."""
    lag = np.subtract.outer(positions, positions)
    correlation = np.sinc(lag * (_LATEST - _EARLIEST)) * np.exp(
        -1j * np.pi * lag * (_LATEST + _EARLIEST)
    )
    powers, vectors = np.linalg.eigh(correlation)
    # Sparse pilots leave no direction empty; the weakest quarter is then the best there is.
    count = max(int((powers < _QUIET).sum()), -(-len(positions) // 4))
    return vectors[:, :count].conj().astype(np.complex64)
