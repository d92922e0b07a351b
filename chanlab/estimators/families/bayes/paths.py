"""A hypothesis made for one observation: a few paths, at the delays that the pilots show.

No bank can hold every sparse profile, yet a wide band resolves such paths, and a filter that knows
their delays removes far more noise than a smooth profile does. Paths are found as peaks of what
the earlier ones leave unexplained. Each is fitted with its derivative by delay, whose coefficient
is a Newton step to the true delay.

Delays are counted in cells of 1 / bandwidth, and the noise has the variance one. What takes an
`Array` also serves the exported form, which has a batch as its first axis.
"""

import numpy as np

from chanlab.estimators.families.bayes.screen import prefix_cells
from chanlab.estimators.stages.arrays import TINY
from chanlab.radio.arrays import Array, Complex, Real, namespace, squared
from chanlab.radio.layout import PilotLayout

MOST_PATHS = 12
ROUNDS = 4
DIAGONAL_LOADING = 1e-4  # of the fit: paths that meet must not cancel each other

_OVERSAMPLING = 4
_SEARCHED_PREFIXES = (-0.1, 1.2)  # the delays that are searched, in cyclic prefixes
# A round takes peaks down to this share of the highest: a path's sidelobes are at -13 dB.
_PEAK_SHARE = 0.1
_FALSE_ALARMS = 0.1  # expected noise peaks above the threshold, for each observation
_LONGEST_STEP = 0.3  # cells: beyond it, a path is no longer linear in its delay
_EXCESS_RANGE = (-30, 80)  # of a path's energy over the threshold, which keeps its odds finite
_FADED_SHARE = 0.15  # of the mean path's power, added to each
_LEAST_SLOPE_SNR = 0.1  # granted to a derivative, since no delay is known exactly


class PathFinder:
    """The search for one layout. The exported form reads the public attributes as its tables."""

    def __init__(self, layout: PilotLayout) -> None:
        pilots = layout.pilot_index[0]
        self._cells = prefix_cells(layout)
        self._antennas = layout.antennas
        # Each subcarrier's radians for one cell of delay, counted from the middle of the band.
        phases = -2 * np.pi * (np.arange(layout.subcarriers) - pilots.mean())
        self.phases = (phases / layout.subcarriers).astype(np.float32)
        self.pilot_phases = self.phases[pilots]
        # The squared norms at the pilots of a steering vector and of its derivative.
        self.path_norm = float(len(pilots))
        self.slope_norm = float((self.pilot_phases**2).sum())

        earliest, latest = (prefixes * self._cells for prefixes in _SEARCHED_PREFIXES)
        self.grid = np.arange(earliest - 1, latest + 1, 1 / _OVERSAMPLING)
        steering = _basis(self.grid, self.pilot_phases)[: len(self.grid)]
        self.matched_filter = steering.conj().T / np.float32(np.sqrt(len(pilots)))  # [pilot, delay]
        self._nats_per_peak = float(np.log(2 * self._cells / _FALSE_ALARMS))

    def find(self, snapshots: Complex) -> tuple[Complex, float] | None:
        """A root over subcarriers and its log prior, or None if the channel is not sparse.

        `snapshots` are [snapshot, pilot], with independent noise.
        """
        threshold = self.threshold(len(snapshots))
        delays: Real = np.empty(0)
        residual = snapshots
        for _ in range(ROUNDS):
            energy = squared(residual @ self.matched_filter).sum(axis=0)
            peaks = np.flatnonzero(is_peak(energy, threshold))
            if len(delays) + len(peaks) > MOST_PATHS:
                return None
            if not len(peaks):
                break
            offsets = peak_offset(energy[peaks], energy[peaks + 1], energy[peaks + 2])
            delays = np.concatenate([delays, self.grid[peaks + 1] + offsets])
            gains, residual = self._fit(delays, snapshots)
            delays = delays + delay_step(gains[:, : len(delays)], gains[:, len(delays) :])
        if not len(delays):
            return None
        gains, _ = self._fit(delays, snapshots)
        paths, slopes = squared(gains).sum(axis=0).astype(np.float64).reshape(2, -1)
        powers, log_prior = self.hypothesis(paths, slopes, len(snapshots), np.ones(len(delays)))
        return _basis(delays, self.phases).T * np.sqrt(powers), log_prior.item()

    def threshold(self, count: Array) -> Array:
        """The energy over `count` snapshots that noise rarely reaches: a chi-squared tail."""
        nats = self._nats_per_peak
        return count - 1 + nats + (1.5 * (count - 1) * nats) ** 0.5

    def hypothesis(
        self, paths: Array, slopes: Array, count: Array, taken: Array
    ) -> tuple[Array, Array]:
        """The powers of the paths and then their derivatives; and the delays' log prior, [..., 1].

        Args:
            paths: Each path's squared gain, summed over the snapshots, [..., path].
            slopes: The same for each path's derivative by delay.
            count: The number of snapshots.
            taken: 1 for each path, and 0 for a place that holds none.
        """
        xp = namespace(paths)

        def total(terms: Array) -> Array:
            return terms.sum(axis=-1, keepdims=True)

        path_energy = paths * self.path_norm
        slope_energy = slopes * self.slope_norm
        # The odds and the probability that a path is no peak of the noise.
        odds = xp.exp((path_energy - self.threshold(count)).clip(*_EXCESS_RANGE) / 2) * taken
        probability = odds / (1 + odds)

        # A weak path may be a strong one in a fade, which would still change quickly.
        mean_energy = total(path_energy) / total(taken).clip(min=1)
        path_snr = xp.minimum((path_energy + _FADED_SHARE * mean_energy) / self._antennas, odds)
        slope_snr = ((slope_energy - count) / self._antennas).clip(min=_LEAST_SLOPE_SNR)
        powers = [path_snr / self.path_norm, probability * slope_snr / self.slope_norm]
        shares = xp.concatenate(powers, axis=-1) * self.path_norm / total(path_snr).clip(min=TINY)

        # The delays were fitted to these very pilots. Each pays for the share of the prefix that
        # it could as well have taken, which is smaller the stronger the path.
        log_prior = -total(probability * xp.log(2 * self._cells * xp.sqrt(1 + path_energy)))
        return shares, log_prior

    def _fit(self, delays: Real, snapshots: Complex) -> tuple[Complex, Complex]:
        """The least-squares gains of paths, then derivatives; and what is left unexplained."""
        basis = _basis(delays, self.pilot_phases)
        conjugate = basis.conj()
        gram = conjugate @ basis.T
        gram.flat[:: len(gram) + 1] *= 1 + DIAGONAL_LOADING
        gains = np.linalg.solve(gram, conjugate @ snapshots.T).T
        return gains, snapshots - gains @ basis


def is_peak(energy: Array, threshold: Array) -> Array:
    """For each delay of the grid but the first and the last, whether a new path lies there."""
    middle = energy[..., 1:-1]
    highest = namespace(energy).amax(middle, axis=-1, keepdims=True)
    is_summit = (middle > energy[..., :-2]) & (middle >= energy[..., 2:])
    return is_summit & (middle > threshold) & (middle > _PEAK_SHARE * highest)


def peak_offset(before: Array, middle: Array, after: Array) -> Array:
    """The vertex of a parabola through three energies of the grid, in cells from the middle."""
    curvature = (4 * middle - 2 * (before + after)).clip(min=1e-6)
    return (after - before) / curvature / _OVERSAMPLING


def delay_step(paths: Array, slopes: Array) -> Array:
    """The Newton step of each delay, from the gains [..., snapshot, path] of both kinds."""
    step = (slopes * paths.conj()).real.sum(axis=-2) / (squared(paths).sum(axis=-2) + 1e-30)
    return step.clip(-_LONGEST_STEP, _LONGEST_STEP)


def _basis(delays: Real, phases: Real) -> Complex:
    """Steering vectors, then their derivatives by delay, [2 * path, subcarrier]."""
    angles = np.multiply.outer(delays.astype(np.float32), phases)
    basis = np.empty((2, *angles.shape), np.complex64)
    basis[0].real = np.cos(angles)  # far quicker than a complex exp
    basis[0].imag = np.sin(angles)
    np.multiply(basis[0], 1j * phases, out=basis[1])
    return basis.reshape(-1, len(phases))
