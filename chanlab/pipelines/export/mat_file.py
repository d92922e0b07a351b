"""The MATLAB file of a linear filter. docs/export.md has the lines that apply it."""

import io
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.io import savemat

from chanlab.errors import InputError
from chanlab.estimators.base import AnyEstimator, without_stages
from chanlab.estimators.forms import Matrix
from chanlab.pipelines.export.check import difference
from chanlab.radio.observation import Observation


def mat_file(
    estimator: AnyEstimator, probes: Sequence[Observation], facts: Mapping[str, Any]
) -> tuple[bytes, float]:
    """The file's content, and its largest difference from the original on the probes."""
    layout = probes[0].layout
    if layout.precoder_edges:
        raise InputError("precoder groups are filtered one by one, which only .onnx can hold")
    if layout.scattered:
        raise InputError("scattered pilots form no grid for the matrices to act on")
    matrices = estimator.exported_matrices(layout)
    estimator = without_stages(estimator)
    found = []
    for probe in probes:
        assert probe.noise_var is not None
        copy = [
            [matrices.last_slot(values[: slot + 1], noise) for slot, noise in enumerate(noises)]
            for values, noises in zip(probe.values, probe.noise_var, strict=True)
        ]
        found.append(difference(estimator, probe, np.array(copy)))
    in_space = {name: matrix for name, matrix in vars(matrices).items() if name != "time"}
    cells = np.array([_doubles(vars(window)) for window in matrices.time], dtype=object)
    content = io.BytesIO()
    savemat(content, {**_doubles(in_space), "time": cells, "chanlab": dict(facts)})
    return content.getvalue(), max(found)


def _doubles(matrices: Mapping[str, Matrix]) -> dict[str, Matrix]:
    """MATLAB's sparse matrices are double, and do not mix with single."""
    return {
        name: matrix.astype(np.result_type(matrix.dtype, np.float64))
        for name, matrix in matrices.items()
    }
