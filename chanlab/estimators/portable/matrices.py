"""A linear filter as plain matrices, which act from the left on one axis of the pilots each.

    modes = time.analysis, antenna_analysis and frequency_analysis, applied to the pilots
    H     = time.synthesis, antenna_synthesis and frequency_synthesis, applied to gain * modes

Where the antennas have no factor of their own it is the number 1, and the frequency matrices span
(antenna, subcarrier).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from chanlab.errors import InputError
from chanlab.estimators.base import AnyEstimator
from chanlab.estimators.families.lmmse import Lmmse
from chanlab.estimators.families.ls import LeastSquares
from chanlab.estimators.interpolation import linear_interpolation
from chanlab.estimators.portable.linear import factored_filter, windows
from chanlab.radio.arrays import Complex, Real
from chanlab.radio.factored import squared
from chanlab.radio.layout import PilotLayout
from chanlab.radio.noise import signal_power

Matrix = Any  # a NumPy array or a SciPy sparse one


@dataclass(frozen=True)
class Window:
    analysis: Matrix  # [mode, slot * pilot_symbol]
    synthesis: Matrix  # [symbol, mode]
    prior: Real  # each mode's variance, [time, antenna * frequency]; empty for a gain of 1


@dataclass(frozen=True)
class Matrices:
    time: list[Window]  # for 1, 2, ... slots of pilots
    antenna_analysis: Matrix
    antenna_synthesis: Matrix
    frequency_analysis: Matrix
    frequency_synthesis: Matrix

    def last_slot(self, pilots: Complex, noise_var: float) -> Complex:
        """[slot, antenna, pilot_symbol, pilot_subcarrier] to [antenna, symbol, subcarrier]."""
        pilots = pilots[-len(self.time) :]
        time, values = self.time[len(pilots) - 1], pilots.swapaxes(1, 2)
        for matrix in (self.frequency_analysis, self.antenna_analysis, time.analysis):
            values = _step(matrix, values)
        if time.prior.size:
            level = signal_power(squared(values), time.prior, np.array(noise_var))
            values = values * level / (level * time.prior + noise_var)
        for matrix in (self.frequency_synthesis, self.antenna_synthesis, time.synthesis):
            values = _step(matrix, values)
        return values.reshape(len(values), pilots.shape[1], -1).swapaxes(0, 1)


def _step(matrix: Matrix, values: Complex) -> Complex:
    """Apply the matrix to the fastest axis, which then becomes the slowest."""
    return matrix @ values.reshape(-1, matrix.shape[1]).T


def matrices_of(estimator: AnyEstimator, layout: PilotLayout) -> Matrices:
    if layout.scattered:
        raise InputError("scattered pilots form no grid for the matrices to act on")
    if isinstance(estimator, LeastSquares):
        return _interpolation(layout)
    if isinstance(estimator, Lmmse):
        return _lmmse(estimator, layout)
    raise InputError("only the linear filters, ls and lmmse, are matrices")


def _interpolation(layout: PilotLayout) -> Matrices:
    line, one = linear_interpolation(layout), np.ones((1, 1))
    pilots = sparse.eye_array(layout.pilot_index.size, format="csr")
    starts = layout.pilot_index.shape[1] * np.arange(layout.antennas)[:, None]
    left, right = (
        sparse.diags_array((weight * layout.used).ravel()) @ pilots[(starts + at).ravel()]
        for at, weight in ((line.left, 1 - line.right_weight), (line.right, line.right_weight))
    )
    time = Window(np.eye(len(layout.pilot_symbols)), line.in_time, np.empty((0, 0)))
    return Matrices([time], one, one, pilots, left + right)


def _lmmse(lmmse: Lmmse, layout: PilotLayout) -> Matrices:
    (_, space), *others = factored_filter(lmmse, layout)._spaces
    if others:
        raise InputError("an array this large is filtered in groups, which only .onnx can hold")
    antenna, frequency, one = space.antenna, space.frequency, np.ones((1, 1))
    used = np.resize(layout.used, frequency.synthesis.shape[1])
    return Matrices(
        [
            Window(time.analysis.T, time.synthesis.T, np.outer(time.powers, space.powers))
            for time in windows(lmmse, layout)
        ],
        antenna.analysis.T if antenna else one,
        antenna.synthesis.T if antenna else one,
        frequency.analysis.T,
        (frequency.synthesis * used).T,
    )
