"""The baseline that needs no statistics."""

from chanlab.estimators.base import Estimator
from chanlab.estimators.interpolation import linear_interpolation
from chanlab.estimators.space import SearchSpace
from chanlab.radio.arrays import Complex, Real, expand
from chanlab.radio.layout import PilotLayout
from chanlab.radio.observation import Observation
from chanlab.radio.scenario import Scenario


class LeastSquares(Estimator):
    """LS at the pilots, interpolated linearly in frequency and time."""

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
        interpolation = linear_interpolation(observation.layout)
        # Only the noise is counted: the interpolation's own error would take channel statistics.
        return interpolation(observation.values), expand(noise_var, 5) * interpolation.noise_gain
