"""Observations as a network sees them: real tensors of about unit power.

A complex value is a last axis of (real, imaginary), as in ONNX.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from chanlab.estimators.base import Estimator
from chanlab.estimators.interpolation import linear_interpolation
from chanlab.estimators.neural.crop import WHOLE, Crop
from chanlab.radio.arrays import Complex, Real, expand
from chanlab.radio.layout import PilotLayout
from chanlab.radio.noise import pilot_power, running_mean
from chanlab.radio.observation import Observation

_LEAST_ERROR = 1e-6  # keeps the RMS weight of an exact estimate finite


@dataclass(frozen=True)
class Inputs:
    """What a network's `forward` receives. Each tensor is computed when it is first read.

    Each slot is divided by the RMS of the pilots up to it, and all tensors are in those units.

    Attributes:
        observation: The observation before that scaling, for front ends that work in NumPy.
        device: Where the tensors are.
        noise_range: The least and the largest scaled noise variance that training covers.
    """

    observation: Observation
    device: torch.device
    noise_range: tuple[float, float]

    @property
    def layout(self) -> PilotLayout:
        """The grid, the array and the places of the pilots."""
        return self.observation.layout

    @cached_property
    def power(self) -> Real:
        """Mean power of the pilots so far, noise included, [batch, slot]."""
        return running_mean(pilot_power(self.observation))

    @cached_property
    def scale(self) -> Tensor:
        """What each slot was divided by, [batch, slot]."""
        return self.tensor(np.sqrt(self._divisor))

    @cached_property
    def pilots(self) -> Tensor:
        """The LS estimates, [batch, slot, antenna, pilot_symbol, pilot_subcarrier, 2]."""
        return self.scaled(self.observation.values)

    @cached_property
    def interpolated(self) -> Tensor:
        """The `ls` estimate, [batch, slot, antenna, symbol, subcarrier, 2]."""
        return self.scaled(linear_interpolation(self.layout)(self.observation.values))

    @cached_property
    def noise_var(self) -> Tensor:
        """The noise variance of a pilot, [batch, slot]."""
        assert self.observation.noise_var is not None
        return self.tensor(self.observation.noise_var / self._divisor)

    @cached_property
    def noise_level(self) -> Tensor:
        """The noise variance as a feature, [batch, slot]: 0 at -10 dB, and 1 more per 10 dB.

        It is clipped, since a network does not extrapolate to levels that it never saw.
        """
        return self.noise_var.clamp(*self.noise_range).log10() + 1

    def filtered(self, front_end: Estimator, slots: slice = slice(None)) -> Tensor:
        """Another model's estimate, with the axes and units of `interpolated`.

        Args:
            front_end: A fitted model. Its estimate is computed once, and has no gradient.
            slots: The slots to estimate. The model sees the pilots of no others.
        """
        key = (id(front_end), slots.indices(self.power.shape[1]))
        if key not in self._filtered:
            whole = self.observation
            assert whole.noise_var is not None
            part = Observation(whole.values[:, slots], whole.layout, whole.noise_var[:, slots])
            channel = torch.view_as_real(torch.from_numpy(front_end.estimate(part).channel))
            scale = self.scale[:, slots, None, None, None, None]
            self._filtered[key] = (front_end, channel.to(self.device) / scale)
        return self._filtered[key][1]

    def tensor(self, values: Real) -> Tensor:
        """A real array as a tensor in single precision on `device`, without any scaling."""
        return torch.tensor(values, dtype=torch.float32, device=self.device)

    def scaled(self, values: Complex) -> Tensor:
        """[batch, slot, ...] in the observation's units to [batch, slot, ..., 2] in these."""
        gain = expand((self._divisor**-0.5).astype(np.float32), values.ndim)
        single = np.ascontiguousarray(values * gain, dtype=np.complex64)
        return torch.view_as_real(torch.from_numpy(single)).to(self.device)

    def unscaled(self, values: Tensor) -> Complex:
        """The inverse of `scaled`. Slots with nothing but zeros up to them give zeros."""
        parts = values.detach().float().contiguous().cpu().numpy()
        gain = np.sqrt(self.power).astype(np.float32)
        return parts.view(np.complex64)[..., 0] * expand(gain, values.ndim - 1)

    @cached_property
    def _filtered(self) -> dict[object, tuple[Estimator, Tensor]]:
        """Each estimate is kept with its model, whose `id` is in the key and must not be reused."""
        return {}

    @property
    def _divisor(self) -> Real:
        return np.where(self.power > 0, self.power, 1.0)


@dataclass(frozen=True)
class Example:
    """A training batch, as a loss receives it.

    Attributes:
        inputs: The observation. Nothing else may reach the network.
        truth: The channel in the units of `inputs`, [batch, slot, antenna, symbol, subcarrier, 2].
            For captures it holds noisy labels, and is interpolated between them.
        weight: Each slot's weight in the loss, [batch, slot]. It undoes the scaling of `inputs`,
            and weights by SNR.
        crop: The part of the channel that this step learns from.
        rms: Whether each slot counts by its RMS error rather than by its squared error.
        labelled: For captures, 1 at the places that have a label and 0 elsewhere,
            [batch, 1, antenna, symbol, subcarrier]. None for true channels.
    """

    inputs: Inputs
    truth: Tensor
    weight: Tensor
    crop: Crop = WHOLE
    rms: bool = False
    labelled: Tensor | None = None

    def error(self, channel: Tensor, band: slice = slice(None)) -> Tensor:
        """The weighted mean squared error of an estimate on the used subcarriers, as a scalar.

        Args:
            channel: An estimate of the crop, with the axes and units of `truth`.
            band: The subcarriers of the crop that `channel` has, by default all.
        """
        squares = (channel - self.crop.of(self.truth)[..., band, :]).square()
        layout = self.inputs.layout
        if layout.unused_subcarriers:
            used = layout.used[self.crop.band][band, None]
            squares = squares * self.inputs.tensor(used / layout.used.mean())
        by_slot = squares.flatten(2).mean(dim=2)
        weight = self.weight[:, self.crop.slots]
        if self.rms:  # dividing a squared error by its root gives the gradient of that root
            weight = weight * (by_slot.detach() + _LEAST_ERROR).rsqrt()
        return 2 * (by_slot * weight).mean()  # a complex value has two parts
