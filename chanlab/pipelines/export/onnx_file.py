"""The ONNX file: traced by torch, and run in onnxruntime before anyone gets it."""

import json
from collections.abc import Mapping, Sequence
from importlib.util import find_spec
from typing import Any

import numpy as np
import torch

import chanlab.platform  # noqa: F401  switches onnxruntime's telemetry off before its import
from chanlab.errors import InputError
from chanlab.estimators.base import AnyEstimator
from chanlab.estimators.exported import ExportedModel
from chanlab.pipelines.export.check import difference
from chanlab.pipelines.export.tracing import INPUTS, OUTPUTS, trace
from chanlab.radio.arrays import Real, from_parts, to_parts
from chanlab.radio.observation import Observation

_LOG_FATAL_ONLY = 4  # onnxruntime's errors reach the user as exceptions


def require_extra() -> None:
    """Raise `InputError` unless the packages for ONNX are installed."""
    if missing := [name for name in ("onnx", "onnxruntime") if not find_spec(name)]:
        raise InputError(
            f"ONNX export needs {' and '.join(missing)}: install chanlab with the extra [onnx]"
        )


def onnx_file(
    estimator: AnyEstimator, probes: Sequence[Observation], facts: Mapping[str, Any]
) -> tuple[bytes, float]:
    """The file's content, and its largest difference from the original on the probes."""
    model = ExportedModel(estimator, probes[0].layout, probes[0].values.shape[1])
    feeds = [(to_parts(probe.values), np.asarray(probe.noise_var, np.float32)) for probe in probes]
    try:
        content = trace(model, tuple(map(torch.from_numpy, feeds[-1])))
        answers = _run(content, feeds)
    except InputError:
        raise
    except Exception as error:  # a family's `forward` may hold any code at all
        cause = str(error).strip().partition("\n")[0][:160]
        raise InputError(f"it does not trace to a graph with a free batch ({cause})") from error
    found = [
        difference(estimator, probe, from_parts(channel), error_var)
        for probe, (channel, error_var) in zip(probes, answers, strict=True)
    ]
    return _described(content, answers[0], facts), max(found)


def _run(content: bytes, feeds: Sequence[Sequence[Real]]) -> list[list[Real]]:
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = torch.get_num_threads()
    options.log_severity_level = _LOG_FATAL_ONLY
    session = onnxruntime.InferenceSession(content, options, ["CPUExecutionProvider"])
    return [session.run(OUTPUTS, dict(zip(INPUTS, feed, strict=True))) for feed in feeds]


def _described(content: bytes, answer: Sequence[Real], facts: Mapping[str, Any]) -> bytes:
    """With the facts, and the lengths of the outputs' axes, of which the exporter loses track."""
    import onnx

    model = onnx.load_from_string(content)
    for output, values in zip(model.graph.output, answer, strict=True):
        shape = ["batch", *values.shape[1:]]
        output.type.CopyFrom(onnx.helper.make_tensor_type_proto(onnx.TensorProto.FLOAT, shape))
    model.metadata_props.add(key="chanlab", value=json.dumps(facts))
    return model.SerializeToString()
