"""What `mlflow.pyfunc.load_model` runs. Logged models name this module, so it must stay here."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from chanlab.estimators.base import AnyEstimator
from chanlab.estimators.storage import load_estimator
from chanlab.radio.arrays import from_parts, to_parts
from chanlab.radio.observation import Observation


@dataclass(frozen=True)
class _Model:
    estimator: AnyEstimator

    def predict(self, model_input: Any, params: Any = None) -> np.ndarray:
        """Takes the observation, or a dict of `observation`, `noise_var` and `scs_khz`.

        Complex values give complex values; a last axis of (real, imaginary) gives the same.
        """
        given = model_input if isinstance(model_input, Mapping) else {"observation": model_input}
        array = np.asarray(given["observation"])
        values = from_parts(array)
        scs_khz = float(given["scs_khz"]) if "scs_khz" in given else None
        layout = self.estimator.scenario.layout_for(values.shape, scs_khz)
        estimate = self.estimator.estimate(Observation(values, layout, given.get("noise_var")))
        return estimate.channel if np.iscomplexobj(array) else to_parts(estimate.channel)

    def get_raw_model(self) -> AnyEstimator:
        return self.estimator


def _load_pyfunc(path: str) -> _Model:
    return _Model(load_estimator(path))
