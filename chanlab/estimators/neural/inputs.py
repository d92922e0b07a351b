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

_LEAST_ERROR = 1e-6


@dataclass(frozen=True)
class Inputs:
    """Each slot is divided by the RMS of the pilots up to it. Tensors are in those units."""

    observation: Observation  # as it came, for front ends that work in NumPy
    device: torch.device
    noise_range: tuple[float, float]  # the relative noise variances that training covers

    @property
    def layout(self) -> PilotLayout:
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
        """[batch, slot, antenna, pilot_symbol, pilot_subcarrier, 2]"""
        return self.scaled(self.observation.values)

    @cached_property
    def interpolated(self) -> Tensor:
        """The `ls` estimate, [batch, slot, antenna, symbol, subcarrier, 2]."""
        return self.scaled(linear_interpolation(self.layout)(self.observation.values))

    @cached_property
    def noise_var(self) -> Tensor:
        """[batch, slot]"""
        assert self.observation.noise_var is not None
        return self.tensor(self.observation.noise_var / self._divisor)

    @cached_property
    def noise_level(self) -> Tensor:
        """The noise variance as a feature, [batch, slot]: 0 at -10 dB, and 1 more per 10 dB.

        It is clipped, since a network does not extrapolate to levels that it never saw.
        """
        return self.noise_var.clamp(*self.noise_range).log10() + 1

    def filtered(self, front_end: Estimator, slots: slice = slice(None)) -> Tensor:
        """Another model's estimate from the pilots of these slots alone, as `interpolated`."""
        key = (id(front_end), slots.indices(self.power.shape[1]))
        if key not in self._filtered:
            seen = self.observation
            assert seen.noise_var is not None
            part = Observation(seen.values[:, slots], seen.layout, seen.noise_var[:, slots])
            channel = torch.view_as_real(torch.from_numpy(front_end.estimate(part).channel))
            scale = self.scale[:, slots, None, None, None, None]
            self._filtered[key] = (front_end, channel.to(self.device) / scale)
        return self._filtered[key][1]

    def tensor(self, values: Real) -> Tensor:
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
    """A training batch. Only `inputs` may reach the network."""

    inputs: Inputs
    truth: Tensor  # [batch, slot, antenna, symbol, subcarrier, 2], in the units of `inputs`
    weight: Tensor  # [batch, slot]: undoes the scaling, and weights by SNR
    crop: Crop = WHOLE  # the part that this step learns from
    rms: bool = False  # whether each slot counts by its RMS error, so hard ones drown out no others

    def error(self, channel: Tensor, band: slice = slice(None)) -> Tensor:
        """The weighted mean squared error of an estimate of the crop, or of a `band` of it."""
        squares = (channel - self.crop.of(self.truth)[..., band, :]).square()
        layout = self.inputs.layout
        if layout.unused_subcarriers:
            used = layout.used[self.crop.band][band, None]
            squares = squares * self.inputs.tensor(used / layout.used.mean())
        by_slot = squares.flatten(2).mean(dim=2)
        weight = self.weight[:, self.crop.slots]
        if self.rms:  # dividing a squared error by its root gives the gradient of that root
            weight = weight * (by_slot.detach() + _LEAST_ERROR).rsqrt()
        return 2 * (by_slot * weight).mean()
