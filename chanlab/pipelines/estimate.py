"""Run a model on values from outside: a request's body or a file."""

from typing import Any

import numpy as np

from chanlab.errors import InputError
from chanlab.estimators.base import AnyEstimator
from chanlab.radio.arrays import Complex
from chanlab.radio.observation import Estimate, Observation


def observation_for(
    estimator: AnyEstimator, values: Complex, noise_var: float | None, scs_khz: float | None
) -> Observation[Any]:
    """The pilots are the model's scenario's; the RB count follows from the shape."""
    return Observation(values, estimator.scenario.layout_for(values.shape, scs_khz), noise_var)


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
