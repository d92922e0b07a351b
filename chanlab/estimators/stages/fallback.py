"""What the pilots alone show: the estimate that `guard` falls back on.

It has no prior to be wrong about. With the offsets off, the pilots y of each piece have the
covariance C = A diag(s) A^H + N, for the steering matrix A, a delay spectrum s and each pilot's
noise N. A few steps of sparse Bayesian learning fit s to these very pilots. Then

    estimate at the pilots = y - N C^-1 y

which tends to LS where the spectrum is wide. Linear interpolation fills the grid.
"""

import numpy as np

from chanlab.estimators.interpolation import linear_interpolation
from chanlab.estimators.stages.arrays import Array, namespace, squared, table
from chanlab.estimators.stages.pieces import Pieces, pieces_of
from chanlab.radio.layout import PilotLayout

_STEPS = 3
# A delay keeps its power only if it shows this many standard errors more than the model expects.
_SPARSITY = 1.0
# Noise is taken as at least this share of the power, so that single precision can invert C.
_LOADING = 1e-4
# The posterior variance leaves out that the spectrum was fitted to the same pilots.
_FITTING_LOSS = 2.0


def fall_back(values: Array, levels: Array, layout: PilotLayout) -> tuple[Array, Array]:
    """The channel, [slot, antenna, symbol, subcarrier], and its error variance, [slot, 1, 1, ...].

    `values` are [slot, antenna, pilot_symbol, pilot], and `levels` is the noise variance of each
    pilot, [slot, pattern, pilot].
    """
    pieces = pieces_of(layout)
    symbols = len(layout.pilot_symbols)
    # What the pilot symbols have in common is strong, and what changes between them is often weak.
    mean = values.mean(axis=2, keepdims=True)
    rows = mean.reshape(-1, pieces.patterns, pieces.rows // symbols, len(pieces.origins))
    denoised, variance = _wiener(rows, levels / symbols, pieces)
    denoised = denoised.reshape(-1, layout.antennas, 1, len(pieces.origins))
    if symbols > 1:
        gain = (symbols / (symbols - 1)) ** 0.5  # gives the change the noise of one pilot
        change, change_var = _wiener(pieces.by_pattern(values - mean) * gain, levels, pieces)
        denoised = (
            denoised + change.reshape(-1, layout.antennas, symbols, len(pieces.origins)) / gain
        )
        variance = variance + change_var / gain**2

    line = linear_interpolation(layout)
    variance = _FITTING_LOSS * variance.mean(axis=1)[:, line.left[0]]
    return line(denoised), variance[:, None, None]


def _wiener(values: Array, levels: Array, pieces: Pieces) -> tuple[Array, Array]:
    """Denoised [slot, pattern, row, pilot], and its variance, [slot, pattern, pilot]."""
    xp = namespace(values)
    power = squared(values).mean(axis=(1, 2, 3), keepdims=True)
    deviation = pieces.cut(xp.sqrt(levels[:, :, None] + _LOADING * power))
    whitened = pieces.cut(values) / deviation
    steering = table(pieces.steering, values) / deviation.mT  # [..., place, bin]
    identity = table(np.eye(pieces.length), values)
    snapshots = pieces.patterns * pieces.count * int(values.shape[2])
    margin = 1 + _SPARSITY / snapshots**0.5

    def over_pieces(terms: Array) -> Array:
        return terms.mean(axis=(1, 2, 3), keepdims=True)

    def inverse_covariance(spectrum: Array) -> Array:
        return xp.linalg.inv((steering * spectrum) @ steering.conj().mT + identity)

    # The spectrum starts as the periodogram. Each step scales a delay's power by what the pilots
    # show there over what the model expects.
    precision = over_pieces(squared(steering)) * pieces.length
    spectrum = over_pieces(squared(whitened @ steering)) / precision**2
    spectrum = spectrum * (pieces.length / pieces.bins)
    for _ in range(_STEPS):
        filters = inverse_covariance(spectrum) @ steering
        expected = over_pieces((steering.conj() * filters).real) * pieces.length
        spectrum = spectrum * over_pieces(squared(whitened @ filters)) / (margin * expected)

    inverse = inverse_covariance(spectrum)
    noise = pieces.cut(levels[:, :, None])
    denoised = pieces.cut(values) - (whitened @ inverse) * (noise / deviation)
    diagonal = (inverse.real * identity).sum(axis=3, keepdims=True)
    wiener_gain = 1 - diagonal * noise / deviation**2
    return pieces.join(denoised), pieces.join(wiener_gain.clip(min=0) * noise)[:, :, 0]
