"""A hypothesis made for one observation: a few paths, at the delays that the pilots show.

No bank can hold every sparse profile, yet a wide band resolves such paths, and a filter that knows
their delays removes far more noise than a smooth profile does. Paths are found as peaks of what
the earlier ones leave unexplained. Each is fitted with its derivative by delay, whose coefficient
is a Newton step to the true delay.
"""

import numpy as np

from chanlab.estimators.families.bayes.screen import prefix_cells
from chanlab.radio.arrays import Complex, Real
from chanlab.radio.factored import squared
from chanlab.radio.layout import PilotLayout

# Delays are counted in cells of 1 / bandwidth.
_OVERSAMPLING = 4
_MOST_PATHS = 12
_ROUNDS = 4
# A round takes peaks down to this share of the highest: a path's sidelobes are at -13 dB.
_PEAK_SHARE = 0.1
_FALSE_ALARMS = 0.1  # expected noise peaks above the threshold, for each observation
_FADED_SHARE = 0.15  # of the mean path's power, added to each
_LEAST_SLOPE = 0.1  # the SNR granted to a derivative, since no delay is known exactly


class PathFinder:
    def __init__(self, layout: PilotLayout) -> None:
        self._cells, self._antennas = prefix_cells(layout), layout.antennas
        self._pilots = layout.pilot_index[0]
        # Radians for each cell of delay, counted from the middle of the band.
        phases = -2 * np.pi * (np.arange(layout.subcarriers) - self._pilots.mean())
        self._phases = (phases / layout.subcarriers).astype(np.float32)
        self._grid = np.arange(-0.1 * self._cells - 1, 1.2 * self._cells + 1, 1 / _OVERSAMPLING)
        steering = _basis(self._grid, self._phases[self._pilots])[: len(self._grid)]
        self._matched = steering.conj().T / np.float32(np.sqrt(len(self._pilots)))

    def find(self, snapshots: Complex) -> tuple[Complex, float] | None:
        """A root over subcarriers and its log prior, or None if the channel is not sparse.

        `snapshots` are [snapshot, pilot], with independent noise of variance one.
        """
        count, pilots = snapshots.shape
        rarity = np.log(2 * self._cells / _FALSE_ALARMS)
        threshold = count - 1 + rarity + np.sqrt(1.5 * (count - 1) * rarity)  # a chi-squared tail
        delays: Real = np.empty(0)
        residual = snapshots
        for _ in range(_ROUNDS):
            new = self._peaks(squared(residual @ self._matched).sum(axis=0), threshold)
            if len(delays) + len(new) > _MOST_PATHS:
                return None
            if not len(new):
                break
            delays, _, residual = self._refine(np.concatenate([delays, new]), snapshots)
        if not len(delays):
            return None
        _, gains, _ = self._refine(delays, snapshots)
        # In units of the noise along each column of the basis.
        norms = np.array([[pilots], [(self._phases[self._pilots] ** 2).sum()]])
        paths, slopes = squared(gains).sum(axis=0).reshape(2, -1) * norms
        odds = np.exp((paths - threshold).clip(-30, 80) / 2)  # that a path is no noise peak
        sure = odds / (1 + odds)
        # A weak path may be a strong one in a fade, which would still change quickly.
        path_snr = np.minimum((paths + _FADED_SHARE * paths.mean()) / self._antennas, odds)
        slope_snr = sure * ((slopes - count) / self._antennas).clip(_LEAST_SLOPE)
        powers = (np.array([path_snr, slope_snr]) / norms).ravel() * pilots / path_snr.sum()
        # The delays were fitted to these very pilots. Each pays for the share of the prefix that
        # it could as well have taken, which is smaller the stronger the path.
        log_prior = -sure @ np.log(2 * self._cells * np.sqrt(1 + paths))
        return _basis(delays, self._phases).T * np.sqrt(powers), float(log_prior)

    def _peaks(self, power: Real, threshold: float) -> Real:
        left, middle, right = power[:-2], power[1:-1], power[2:]
        least = max(threshold, _PEAK_SHARE * middle.max())
        at = np.flatnonzero((middle > left) & (middle >= right) & (middle > least))
        vertex = (right[at] - left[at]) / (4 * middle[at] - 2 * (left[at] + right[at]))
        return self._grid[at + 1] + vertex / _OVERSAMPLING

    def _refine(self, delays: Real, snapshots: Complex) -> tuple[Real, Complex, Complex]:
        """The moved delays; the gains of paths, then derivatives; and what is left unexplained."""
        basis = _basis(delays, self._phases[self._pilots])
        conjugate = basis.conj()
        gram = conjugate @ basis.T
        gram.flat[:: len(gram) + 1] *= 1 + 1e-4  # paths that meet must not cancel each other
        gains = np.linalg.solve(gram, conjugate @ snapshots.T).T
        paths, slopes = gains[:, : len(delays)], gains[:, len(delays) :]
        step = (slopes * paths.conj()).real.sum(axis=0) / (squared(paths).sum(axis=0) + 1e-30)
        return delays + step.clip(-0.3, 0.3), gains, snapshots - gains @ basis


def _basis(delays: Real, phases: Real) -> Complex:
    """Steering vectors, then their derivatives by delay, [2 * path, subcarrier]."""
    angles = np.multiply.outer(delays.astype(np.float32), phases)
    basis = np.empty((2, *angles.shape), np.complex64)
    basis[0].real, basis[0].imag = np.cos(angles), np.sin(angles)  # far quicker than a complex exp
    np.multiply(basis[0], 1j * phases, out=basis[1])
    return basis.reshape(-1, len(phases))
