"""A neural family's own `forward`, given inputs that are computed from tensors."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import cast

import numpy as np
import torch
from torch import Tensor

from chanlab.estimators.base import Estimator
from chanlab.estimators.neural import Inputs, NeuralEstimator
from chanlab.estimators.portable.linear import interpolate
from chanlab.estimators.portable.scale import Computation, expand, pilot_power
from chanlab.estimators.portable.split import constant
from chanlab.radio.arrays import Real
from chanlab.radio.layout import PilotLayout
from chanlab.radio.observation import Observation

# A front end's whole estimate, for this many slots.
FrontEnds = Callable[[Estimator, int], Computation]


@dataclass(frozen=True)
class _Inputs:
    """Stands in for `Inputs`, without the members that are NumPy arrays."""

    layout: PilotLayout
    noise_range: tuple[float, float]
    scale: Tensor
    pilots: Tensor
    noise_var: Tensor
    front_ends: FrontEnds
    device = torch.device("cpu")

    @cached_property
    def interpolated(self) -> Tensor:
        return interpolate(self.pilots, self.layout)

    @cached_property
    def noise_level(self) -> Tensor:
        return Inputs.noise_level.func(self)  # type: ignore[attr-defined]

    def filtered(self, front_end: Estimator, slots: slice = slice(None)) -> Tensor:
        scale = expand(self.scale[:, slots], 6)
        noise_var = (self.noise_var * self.scale * self.scale)[:, slots]
        estimate = self.front_ends(front_end, int(scale.shape[1]))
        return estimate(self.pilots[:, slots] * scale, noise_var)[0] / scale

    def tensor(self, values: Real) -> Tensor:
        return constant(values)


class PortableNetwork:
    """`NeuralEstimator.estimate_normalised`."""

    def __init__(self, model: NeuralEstimator, layout: PilotLayout, front_ends: FrontEnds) -> None:
        self._model, self._layout, self._front_ends = model, layout, front_ends
        silence = np.zeros((1, 1, layout.antennas, layout.symbols, layout.subcarriers), "c8")
        self._noise_range = model.inputs(Observation(layout.at_pilots(silence), layout)).noise_range

    def __call__(self, pilots: Tensor, noise_var: Tensor) -> tuple[Tensor, Tensor]:
        power = _running_mean(pilot_power(pilots))
        divisor = torch.where(power > 0, power, 1.0)
        scale = divisor.sqrt()
        inputs = _Inputs(
            self._layout,
            self._noise_range,
            scale,
            pilots / expand(scale, 6),
            noise_var / divisor,
            self._front_ends,
        )
        channel = self._model.forward(cast(Inputs, inputs)) * expand(power.sqrt(), 6)

        # As in `neural.calibration`.
        resolution = power / (4 * prod(map(int, pilots.shape[2:5]))) ** 0.5
        signal = torch.maximum(power - _running_mean(noise_var), resolution)
        nmse_db = _interp(10 * (signal / noise_var).log10(), *self._model.calibration.knots.T)
        return channel, expand(signal * torch.pow(10.0, nmse_db / 10), 5)


def _running_mean(per_slot: Tensor) -> Tensor:
    return per_slot.cumsum(dim=1) / constant(np.arange(int(per_slot.shape[1])) + 1)


def _interp(x: Tensor, knots: Real, values: Real) -> Tensor:
    """`np.interp`, as a sum of ramps."""
    ramps = (x[..., None] - constant(knots[:-1])) / constant(np.diff(knots).clip(1e-9))
    return float(values[0]) + (ramps.clamp(0, 1) * constant(np.diff(values))).sum(dim=-1)
