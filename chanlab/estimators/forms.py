"""The forms in which a family offers a fitted model for export: a graph, or plain matrices."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from chanlab.radio.arrays import Array, Complex, Real, squared
from chanlab.radio.noise import signal_power

if TYPE_CHECKING:
    from scipy.sparse import sparray

# An estimate as tensor operations, for one layout and one number of slots. It takes the pilots,
# [batch, slot, antenna, pilot_symbol, pilot_subcarrier], and the noise variance, [batch, slot].
# It gives the channel, [batch, slot, antenna, symbol, subcarrier], and the error variance, whose
# axes have length 1 where it does not vary. Complex values are a `real_tensors.split.Split`.
Graph = Callable[[Array, Array], tuple[Array, Array]]

Matrix: TypeAlias = "np.ndarray | sparray"


@dataclass(frozen=True)
class Window:
    """The matrices over time, for a given number of slots of pilots."""

    analysis: Matrix  # [mode, slot * pilot_symbol]
    synthesis: Matrix  # [symbol, mode]
    prior: Real  # each mode's variance, [time, antenna * frequency]; empty for a gain of 1


@dataclass(frozen=True)
class Matrices:
    """A linear filter as matrices, each of which acts from the left on one axis of the pilots.

        modes = time.analysis, antenna_analysis and frequency_analysis, applied to the pilots
        H     = time.synthesis, antenna_synthesis and frequency_synthesis, applied to gain * modes

    Where the antennas have no factor of their own, their matrices are the number 1, and the
    frequency matrices span (antenna, subcarrier).
    """

    time: list[Window]  # for 1, 2, ... slots of pilots
    antenna_analysis: Matrix
    antenna_synthesis: Matrix
    frequency_analysis: Matrix
    frequency_synthesis: Matrix

    def last_slot(self, pilots: Complex, noise_var: float) -> Complex:
        """[slot, antenna, pilot_symbol, pilot_subcarrier] to [antenna, symbol, subcarrier]."""
        pilots = pilots[-len(self.time) :]
        time = self.time[len(pilots) - 1]
        values = pilots.swapaxes(1, 2)
        for matrix in (self.frequency_analysis, self.antenna_analysis, time.analysis):
            values = _apply(matrix, values)
        if time.prior.size:
            power = signal_power(squared(values), time.prior, np.array(noise_var))
            values = values * power / (power * time.prior + noise_var)
        for matrix in (self.frequency_synthesis, self.antenna_synthesis, time.synthesis):
            values = _apply(matrix, values)
        return values.reshape(len(values), pilots.shape[1], -1).swapaxes(0, 1)


def _apply(matrix: Matrix, values: Complex) -> Complex:
    """Apply the matrix to the fastest axis, which then becomes the slowest."""
    return matrix @ values.reshape(-1, matrix.shape[1]).T
