"""A neural family as a graph: its own `forward`, given inputs that are computed from tensors."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from math import prod
from typing import cast

import numpy as np
import torch
from torch import Tensor

from chanlab.estimators.base import Estimator
from chanlab.estimators.exported import pilot_power, whole_graph
from chanlab.estimators.forms import Graph
from chanlab.estimators.interpolation import linear_interpolation
from chanlab.estimators.neural.calibration import Calibration, power_above_noise
from chanlab.estimators.neural.inputs import Inputs
from chanlab.estimators.real_tensors.split import Split, constant
from chanlab.radio.arrays import Real, expand
from chanlab.radio.layout import PilotLayout
from chanlab.radio.noise import running_mean
from chanlab.radio.observation import Observation


class NetworkGraph:
    """`NeuralEstimator.estimate_normalised` as a `Graph`, from that model's members."""

    def __init__(
        self,
        inputs_of: Callable[[Observation], Inputs],
        forward: Callable[[Inputs], Tensor],
        calibration: Calibration,
        layout: PilotLayout,
    ) -> None:
        self._forward = forward
        self._calibration = calibration
        self._layout = layout
        self._front_end_graph = cache(lambda model, slots: whole_graph(model, layout, slots))
        silence = np.zeros((1, 1, layout.antennas, layout.symbols, layout.subcarriers), "c8")
        self._noise_range = inputs_of(Observation(layout.at_pilots(silence), layout)).noise_range

    def __call__(self, pilots: Split, noise_var: Tensor) -> tuple[Split, Tensor]:
        power = running_mean(pilot_power(pilots))
        divisor = torch.where(power > 0, power, 1.0)
        scale = divisor.sqrt()
        inputs = _TracedInputs(
            layout=self._layout,
            noise_range=self._noise_range,
            scale=scale,
            pilots=pilots.to_parts() / expand(scale, 6),
            noise_var=noise_var / divisor,
            front_end_graph=self._front_end_graph,
        )
        channel = Split.from_parts(self._forward(cast(Inputs, inputs))) * expand(power.sqrt(), 5)

        channel_power = power_above_noise(power, noise_var, prod(map(int, pilots.shape[2:])))
        snr_db = 10 * (channel_power / noise_var).log10()
        nmse_db = _read_curve(snr_db, *self._calibration.knots.T)
        return channel, expand(channel_power * torch.pow(10.0, nmse_db / 10), 5)


@dataclass(frozen=True)
class _TracedInputs:
    """Stands in for `Inputs`, without the members that are NumPy arrays."""

    layout: PilotLayout
    noise_range: tuple[float, float]
    scale: Tensor
    pilots: Tensor
    noise_var: Tensor
    front_end_graph: Callable[[Estimator, int], Graph]  # for so many slots
    device = torch.device("cpu")

    @cached_property
    def interpolated(self) -> Tensor:
        return linear_interpolation(self.layout)(Split.from_parts(self.pilots)).to_parts()

    @cached_property
    def noise_level(self) -> Tensor:
        return Inputs.noise_level.func(self)  # type: ignore[attr-defined]

    def filtered(self, front_end: Estimator, slots: slice = slice(None)) -> Tensor:
        scale = expand(self.scale[:, slots], 6)
        noise_var = (self.noise_var * self.scale * self.scale)[:, slots]
        graph = self.front_end_graph(front_end, int(scale.shape[1]))
        channel, _ = graph(Split.from_parts(self.pilots[:, slots] * scale), noise_var)
        return channel.to_parts() / scale

    def tensor(self, values: Real) -> Tensor:
        return constant(values)


def _read_curve(x: Tensor, knots: Real, values: Real) -> Tensor:
    """`np.interp` as a sum of ramps, since ONNX cannot search a sorted table."""
    ramps = (x[..., None] - constant(knots[:-1])) / constant(np.diff(knots).clip(1e-9))
    return float(values[0]) + (ramps.clamp(0, 1) * constant(np.diff(values))).sum(dim=-1)
