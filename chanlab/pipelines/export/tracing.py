"""From a torch module to an ONNX graph.

This uses torch's tracing exporter. The one built on `torch.export` is over ten times as slow, which
makes minutes of the families that are unrolled over slots.
"""

import io
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from chanlab.estimators.real_tensors.complex_functions import COMPLEX_FUNCTIONS, rfft
from chanlab.estimators.real_tensors.split import Split

OPSET = 17
INPUTS = ("pilots", "noise_var")
OUTPUTS = ("channel", "error_var")


def trace(model: nn.Module, example: tuple[Tensor, ...]) -> bytes:
    """The ONNX file of a module, traced on an example. Only the first axis of each end is free."""
    content = io.BytesIO()
    # It warns of every size that becomes a constant; the check at other batch sizes is the judge.
    with torch.no_grad(), warnings.catch_warnings(action="ignore"):
        traceable = Respelt(model).eval()
        traceable(*example)  # what is cached on first use must not be a traced tensor
        torch.onnx.export(
            traceable,
            example,
            content,  # type: ignore[arg-type]
            input_names=INPUTS,
            output_names=OUTPUTS,
            dynamic_axes={name: {0: "batch"} for name in INPUTS + OUTPUTS},
            opset_version=OPSET,
            dynamo=False,
        )
    return content.getvalue()


def _diff(values: Tensor, n: int = 1, dim: int = -1, prepend: Tensor | None = None) -> Tensor:
    if prepend is not None:
        values = torch.cat([prepend, values], dim=dim)
    before = (slice(None),) * (dim % values.ndim)
    for _ in range(n):
        values = values[*before, 1:] - values[*before, :-1]
    return values


def _layer_norm(values: Tensor, shape: Sequence[int], **options: Any) -> Tensor:
    return functional.layer_norm(values, [int(size) for size in shape], **options)


def _movedim(values: Tensor, source: int, target: int) -> Tensor:
    order = list(range(values.ndim))
    order.insert(target % values.ndim, order.pop(source))
    return values.permute(order)


def _rms_norm(values: Tensor, shape: Sequence[int], weight: Tensor, eps: float) -> Tensor:
    power = (values * values).mean(dim=tuple(range(-len(shape), 0)), keepdim=True)
    return values / (power + eps).sqrt() * weight


def _unflatten(values: Tensor, dim: int, sizes: Sequence[int]) -> Tensor:
    dim %= values.ndim
    return values.reshape(*values.shape[:dim], *sizes, *values.shape[dim + 1 :])


# What the exporter lacks, or loses the shape of, in terms of what it has.
_SPELLINGS: Mapping[Any, Callable[..., Any]] = {
    torch.complex: Split,
    torch.concatenate: torch.cat,
    torch.fft.rfft: rfft,
    Tensor.clip: Tensor.clamp,
    Tensor.swapaxes: Tensor.transpose,
    Tensor.diff: _diff,
    Tensor.movedim: _movedim,
    Tensor.mT.__get__: lambda values: values.transpose(-2, -1),  # type: ignore[attr-defined]
    Tensor.unflatten: _unflatten,
    functional.layer_norm: _layer_norm,
    functional.rms_norm: _rms_norm,
}


class _Respelling(TorchFunctionMode):
    """While it is active, calls of torch's functions go to their replacements."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if Split in types:
            with self:  # these are written with torch's functions in turn
                return COMPLEX_FUNCTIONS[func](*args, **(kwargs or {}))
        return _SPELLINGS.get(func, func)(*args, **(kwargs or {}))


class Respelt(nn.Module):
    """The module with the functions that the exporter has, as it is traced."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model

    def forward(self, *inputs: Tensor) -> Any:
        with _Respelling():
            return self.model(*inputs)
