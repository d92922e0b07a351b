"""Complex tensors as two real ones, since ONNX has no complex arithmetic.

A `Split` answers to the operators and methods of a complex tensor, and `complex_functions` adds
torch's functions. Code that is written for complex tensors can thus be traced as it is.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

# Methods that treat the real and the imaginary part alike.
_LINEAR = {"detach", "flatten", "mean", "reshape", "sum", "swapaxes", "transpose", "unflatten"}


def constant(values: ArrayLike) -> Tensor:
    """A float32 tensor that becomes a constant of the graph."""
    return torch.from_numpy(np.array(values, dtype=np.float32, order="C"))


@dataclass(frozen=True)
class Split:
    """A complex tensor, as its real and imaginary parts of the same shape."""

    real: Tensor
    imag: Tensor

    @classmethod
    def of(cls, values: np.ndarray) -> "Split":
        """A complex NumPy array as a constant."""
        return cls(constant(values.real), constant(values.imag))

    @classmethod
    def from_parts(cls, parts: Tensor) -> "Split":
        """From a last axis of (real, imaginary)."""
        return cls(parts[..., 0], parts[..., 1])

    def to_parts(self) -> Tensor:
        """With a last axis of (real, imaginary)."""
        return torch.stack([self.real, self.imag], dim=-1)

    def map(self, linear: Callable[[Tensor], Tensor]) -> "Split":
        """Apply what treats both parts alike: a reshape, a sum, a product with a real matrix."""
        return Split(linear(self.real), linear(self.imag))

    @property
    def mT(self) -> "Split":
        return Split(self.real.mT, self.imag.mT)

    def conj(self) -> "Split":
        return Split(self.real, -self.imag)

    def __getattr__(self, name: str) -> Any:
        if name in ("device", "ndim", "shape"):
            return getattr(self.real, name)
        if name not in _LINEAR:
            raise AttributeError(f"a complex tensor's {name} has no form as a graph")
        return lambda *args, **options: self.map(lambda part: getattr(part, name)(*args, **options))

    def __getitem__(self, index: Any) -> "Split":
        return Split(self.real[index], self.imag[index])

    def __add__(self, other: "Split | Tensor") -> "Split":
        if isinstance(other, Split):
            return Split(self.real + other.real, self.imag + other.imag)
        return Split(self.real + other, self.imag + 0 * other)

    def __sub__(self, other: "Split") -> "Split":
        return Split(self.real - other.real, self.imag - other.imag)

    def __mul__(self, other: "Split | Tensor | float") -> "Split":
        if isinstance(other, Split):
            return Split(
                self.real * other.real - self.imag * other.imag,
                self.real * other.imag + self.imag * other.real,
            )
        return Split(self.real * other, self.imag * other)

    __rmul__ = __mul__

    def __truediv__(self, divisor: Tensor | float) -> "Split":
        return Split(self.real / divisor, self.imag / divisor)

    def __matmul__(self, other: "Split") -> "Split":
        return Split(
            self.real @ other.real - self.imag @ other.imag,
            self.real @ other.imag + self.imag @ other.real,
        )

    def __rmatmul__(self, matrix: Tensor) -> "Split":
        return Split(matrix @ self.real, matrix @ self.imag)

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        """With this method torch's functions accept a Split, and pass it on to the tracer."""
        return NotImplemented
