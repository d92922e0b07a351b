"""What `mlflow.pyfunc.load_model` runs. Logged models name this module, so it must stay here."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, SupportsFloat

import numpy as np

from chanlab.estimators.base import AnyEstimator
from chanlab.estimators.storage import load_estimator
from chanlab.radio.allocation import check_taken, layout_of_values, parse_pilot_symbols
from chanlab.radio.arrays import from_parts, to_parts
from chanlab.radio.observation import Observation

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Model:
    """An estimator behind the methods that MLflow calls."""

    estimator: AnyEstimator

    def predict(self, model_input: Any, params: object = None) -> np.ndarray:
        """Takes the observation, or a dict with the key `observation`.

        The dict may also have `noise_var`, `scs_khz`, `pilot_symbols` and `prg_size`.
        Complex values give complex values; a last axis of (real, imaginary) gives the same.
        The estimate's warnings are logged.
        """
        given = model_input if isinstance(model_input, Mapping) else {"observation": model_input}
        array = np.asarray(given["observation"])
        values = from_parts(array)
        scs_khz = _optional_number(given.get("scs_khz"))
        prg_size = _optional_number(given.get("prg_size"))
        symbols = parse_pilot_symbols(given.get("pilot_symbols"))
        model = self.estimator
        layout = layout_of_values(model.scenario, values.shape, scs_khz, symbols, prg_size)
        check_taken(model.name, model.unsupported_layout(layout), layout, model.scenario)
        estimate = model.estimate(Observation(values, layout, given.get("noise_var")))
        for warning in estimate.warnings:
            log.warning("%s", warning)
        return estimate.channel if np.iscomplexobj(array) else to_parts(estimate.channel)

    def get_raw_model(self) -> AnyEstimator:
        return self.estimator


def _optional_number(value: SupportsFloat | None) -> float | None:
    return None if value is None else float(value)


def _load_pyfunc(path: str) -> _Model:
    return _Model(load_estimator(path))
