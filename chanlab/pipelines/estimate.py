"""Run a model on values from outside: a request's body or a file."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from pydantic import ValidationError

from chanlab.errors import InputError
from chanlab.estimators.base import AnyEstimator
from chanlab.radio.arrays import Complex
from chanlab.radio.dmrs import observe_grid
from chanlab.radio.dmrs_settings import DmrsSettings
from chanlab.radio.observation import Estimate, Observation
from chanlab.radio.scenario import AnyScenario
from chanlab.radio.spec import describe


@dataclass(frozen=True)
class Received:
    """LS estimates at the pilots; or, with `dmrs`, the whole received grid."""

    values: Complex
    noise_var: float | None = None
    scs_khz: float | None = None
    dmrs: DmrsSettings | None = None

    def observation(self, scenario: AnyScenario) -> Observation[Any]:
        """The pilots are the scenario's; the RB count follows from the shape."""
        if self.dmrs:
            return observe_grid(self.values, self.dmrs, scenario, self.scs_khz, self.noise_var)
        layout = scenario.layout_for(self.values.shape, self.scs_khz)
        return Observation(self.values, layout, self.noise_var)


def parse_dmrs(text: str | None) -> DmrsSettings | None:
    try:
        return None if text is None else DmrsSettings.model_validate_json(text)
    except ValidationError as error:
        raise InputError(f"dmrs: {describe(error)}") from None


def run_estimator(
    estimator: AnyEstimator, observation: Observation[Any], last_slot: bool = False
) -> Estimate:
    with np.errstate(all="ignore"):
        estimate = estimator.estimate(observation)
    parts = (estimate.channel, estimate.error_var, estimate.noise_var)
    if not all(np.isfinite(part).all() for part in parts):
        raise InputError("the estimate overflows complex64: the values span too wide a range")
    if last_slot and "slot" in observation.layout.channel_axes:
        return Estimate(parts[0][:, -1:], parts[1][:, -1:], parts[2][:, -1:])
    return estimate
