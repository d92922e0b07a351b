"""The baseline that needs no statistics: LS estimates at the pilots, interpolated linearly."""

from functools import partial

import numpy as np

from chanlab.estimators.base import Estimator
from chanlab.estimators.forms import Graph, Matrices, Matrix, Window
from chanlab.estimators.interpolation import linear_interpolation
from chanlab.estimators.space import SearchSpace
from chanlab.radio.arrays import Array, Complex, Index, Real, expand, table
from chanlab.radio.layout import PilotLayout
from chanlab.radio.observation import Observation
from chanlab.radio.scenario import Scenario


class LeastSquares(Estimator):
    """LS at the pilots, interpolated linearly in frequency and time.

    It learns nothing and takes any layout. Its error variance counts the noise alone, since the
    interpolation's own error would take statistics of the channel.
    """

    name = "ls"
    learns = False

    @classmethod
    def stage_space(cls, scenario: Scenario) -> SearchSpace:
        return {}  # the others are measured against it, so it is the same in every sweep

    def unsupported_layout(self, layout: PilotLayout) -> str | None:
        return None

    def estimate_normalised(
        self, observation: Observation, noise_var: Real
    ) -> tuple[Complex, Real]:
        return _interpolate(observation.values, noise_var, observation.layout)

    def exported_graph(self, layout: PilotLayout, slots: int) -> Graph:
        return partial(_interpolate, layout=layout)

    def exported_matrices(self, layout: PilotLayout) -> Matrices:
        from scipy import sparse  # slow to import, and only this form needs it

        line = linear_interpolation(layout)
        every_pilot = sparse.eye_array(layout.pilot_index.size, format="csr")
        first_pilots = layout.pilot_index.shape[1] * np.arange(layout.antennas)[:, None]

        def weighted(neighbour: Index, weight: Real) -> Matrix:
            """[antenna * subcarrier, antenna * pilot]"""
            chosen = every_pilot[(first_pilots + neighbour).ravel()]
            return sparse.diags_array((weight * layout.used).ravel()) @ chosen

        from_left = weighted(line.left, 1 - line.right_weight)
        from_right = weighted(line.right, line.right_weight)
        every_symbol = np.eye(len(layout.pilot_symbols))
        return Matrices(
            time=[Window(analysis=every_symbol, synthesis=line.in_time, prior=np.empty((0, 0)))],
            antenna_analysis=np.ones((1, 1)),
            antenna_synthesis=np.ones((1, 1)),
            frequency_analysis=every_pilot,
            frequency_synthesis=from_left + from_right,
        )


def _interpolate(pilots: Array, noise_var: Array, layout: PilotLayout) -> tuple[Array, Array]:
    line = linear_interpolation(layout)
    return line(pilots), expand(noise_var, 5) * table(line.noise_gain, noise_var)
