"""The noise variance and the channel power, from the pilots alone.

Functions that take an `Array` are also traced by PyTorch when a model is exported, so they use
only what NumPy and PyTorch both have.
"""

from functools import lru_cache
from math import ceil

import numpy as np

from chanlab.radio.arrays import Array, Complex, Real, energy, namespace
from chanlab.radio.layout import PilotLayout
from chanlab.radio.observation import Observation

# Wide bands are cut into pieces of about this many pilots, which bounds the matrices.
_PIECE = 64
# Delays that a channel may occupy, in units of the symbol without its prefix: from a little
# early to somewhat past the normal cyclic prefix of 1/14. A longer prefix stretches both.
_EARLIEST = -0.005
_LATEST = 0.1
_QUIET = 1e-3  # a direction counts as empty below this share of a pilot's power
_LIKELIHOOD_STEPS = 8
# Where the likelihood's iteration starts, and how low it may go, as shares of the pilots' power.
_FIRST_NOISE_SHARE = 0.1
_LEAST_SHARE = 1e-7


def running_mean(per_slot: Array) -> Array:
    """The mean over the slots so far, [batch, slot, ...]: an average that stays causal."""
    counts = namespace(per_slot).arange(1, int(per_slot.shape[1]) + 1)
    return per_slot.cumsum(1) / counts.reshape(-1, *[1] * (per_slot.ndim - 2))


def pilot_power(observation: Observation) -> Real:
    """Mean |LS estimate|^2 of each slot, noise included, [batch, slot]."""
    values = observation.values
    return energy(values, 2) / values[0, 0].size


def estimate_noise_var(observation: Observation, rough: bool = False) -> Real:
    """The noise variance of one LS estimate, [batch, slot], from the slots so far.

    It is the power of the pilots at delays that no channel reaches. A `rough` estimate looks at
    one piece of the band alone.
    """
    values = observation.values
    total = np.zeros(values.shape[:2])
    dimensions = 0
    pieces = quiet_pieces(observation.layout)
    if rough:
        pieces = pieces[:1]
    for antennas, piece, basis in pieces:
        quiet = values[:, :, antennas][..., piece] @ basis
        total += energy(quiet, 2)
        dimensions += quiet[0, 0].size
    return running_mean(total / dimensions)


def signal_power(energies: Array, prior: Array, noise_var: Array) -> Array:
    """The channel's power p, for which modes have the variances p * prior + noise_var.

    Each mode counts by its Wiener gain, which keeps the noise of the empty ones out. The result is
    at least its own standard error: a power of zero would silence the filter.

    Args:
        energies: |mode|^2, [..., time mode, space mode].
        prior: Each mode's variance at unit power, [..., time mode, space mode].
        noise_var: [..., 1, 1], which is also the shape of the result.
    """
    xp = namespace(energies)

    def total(terms: Array) -> Array:
        return terms.sum(axis=(-2, -1), keepdims=True)

    whole = total(prior)
    rough = (total(energies) - noise_var * total(xp.sign(prior))) / whole
    gain = prior / (prior + noise_var / xp.maximum(rough, noise_var / whole))
    excess = total(gain * (energies - noise_var))
    error = noise_var * xp.sqrt(total(gain * gain))
    return xp.maximum(excess, error) / total(gain * prior)


def fit_noise_var(values: Complex, energies: Real, prior: Real) -> Real:
    """The noise variance of greatest likelihood, [batch, slot], with the channel's power unknown.

    `energies`, [batch, slot, mode], are those of `values` along orthonormal modes whose variances
    are power * prior + noise_var. All other directions hold noise alone. Unlike a fixed quiet
    subspace, this works where sparse pilots leave no direction quite empty.
    """
    total = running_mean(energy(values, 2))
    energies = running_mean(energies.astype(np.float64))
    return likeliest_noise_var(total, energies, prior, values[0, 0].size)


def likeliest_noise_var(
    total: Array, energies: Array, prior: Array, count: int, tiny: float = 1e-30
) -> Array:
    """The iteration of `fit_noise_var`. `total` is the energy of a slot's `count` pilots.

    `tiny` is the least result. Its square must not underflow in the precision of the arrays.
    """
    xp = namespace(total)
    empty = count - int(prior.shape[0])
    least = _LEAST_SHARE * total / count + tiny
    outside = (total - energies.sum(axis=2)).clip(min=0) if empty else 0.0
    noise_var = _FIRST_NOISE_SHARE * total / count + least
    power = total / prior.sum() + least
    for _ in range(_LIKELIHOOD_STEPS):
        # Each level is multiplied by the energy seen where it matters over the energy expected.
        inverse = 1 / (power[..., None] * prior + noise_var[..., None])
        seen = energies * inverse**2
        power = xp.maximum(power * (seen @ prior) / (inverse @ prior), least)
        noise_seen = seen.sum(axis=2) + outside / noise_var**2
        noise_expected = inverse.sum(axis=2) + empty / noise_var
        noise_var = xp.maximum(noise_var * (noise_seen / noise_expected), least)
    return noise_var


@lru_cache(maxsize=64)
def quiet_pieces(layout: PilotLayout) -> list[tuple[slice | int, slice, Complex]]:
    """Antennas, a run of their pilots, and its quiet directions."""
    count = layout.pilot_index.shape[1]
    found = []
    stretch = max((layout.cyclic_prefix_ns or 0) * 1e-6 * layout.scs_khz * 14, 1)
    groups: list[slice | int] = [slice(None)]
    if not layout.shares_pilots:
        groups = list(range(layout.antennas))
    for antennas in groups:
        positions = np.atleast_2d(layout.pilot_index[antennas])[0]
        for piece in np.array_split(np.arange(count), max(1, round(count / _PIECE))):
            offsets = tuple((positions[piece] - positions[piece[0]]).tolist())
            basis = _quiet_directions(offsets, stretch)
            found.append((antennas, slice(piece[0], piece[-1] + 1), basis))
    return found


@lru_cache(maxsize=256)
def _quiet_directions(positions: tuple[int, ...], stretch: float) -> Complex:
    """Orthonormal directions, [pilot, direction], that a channel leaves (nearly) empty."""
    lag = stretch * np.subtract.outer(positions, positions)
    correlation = np.sinc(lag * (_LATEST - _EARLIEST)) * np.exp(
        -1j * np.pi * lag * (_LATEST + _EARLIEST)
    )
    powers, vectors = np.linalg.eigh(correlation)
    # Sparse pilots leave no direction empty; the weakest quarter is then the best there is.
    count = max(int((powers < _QUIET).sum()), ceil(len(positions) / 4))
    return vectors[:, :count].conj().astype(np.complex64)
