"""`Estimator.estimate` around a family's own computation: the scale goes out and comes back."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from chanlab.estimators.base import NOISE_RANGE
from chanlab.estimators.portable.split import constant
from chanlab.radio.layout import PilotLayout

# From the pilots, [batch, slot, antenna, pilot_symbol, pilot_subcarrier, 2], and the noise
# variance, [batch, slot], to the channel, [batch, slot, antenna, symbol, subcarrier, 2], and its
# error variance, which lacks the last axis and has length 1 where it does not vary.
Computation = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]


def expand(values: Tensor, ndim: int) -> Tensor:
    """Append unit axes, so that `values` broadcasts along the leading axes of another tensor."""
    return values.reshape(*values.shape, *(1,) * (ndim - values.ndim))


def pilot_power(pilots: Tensor) -> Tensor:
    """[batch, slot]. One axis at a time: a long sum in single precision loses digits."""
    return 2 * (pilots * pilots).mean(dim=(4, 5)).mean(dim=(2, 3))


@dataclass(frozen=True)
class AtAnyScale:
    normalised: Computation  # as `estimate_normalised`
    layout: PilotLayout

    def __call__(self, pilots: Tensor, noise_var: Tensor) -> tuple[Tensor, Tensor]:
        by_slot = pilot_power(pilots)
        power = by_slot.gather(1, by_slot.sign().argmax(dim=1, keepdim=True))
        divisor = torch.where(power > 0, power, 1.0)
        channel, error_var = self.normalised(
            pilots / expand(divisor.sqrt(), 6), (noise_var / divisor).clamp(*NOISE_RANGE)
        )
        if self.layout.unused_subcarriers:
            channel = channel * constant(self.layout.used[:, None])
        return channel * expand(power.sqrt(), 6), error_var * expand(power, 5)
