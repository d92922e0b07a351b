"""Section III-C1: what the transformer is shown of one slot.

Both networks work on *series*, [slot, subcarrier, part, symbol]. The parts are the real parts of
all antennas and then their imaginary parts, and `slot` runs over a whole batch.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

STATISTICS = 4  # how many features `statistics` gives
_FLOOR = 1e-4  # a power that keeps silent series finite
_LEVEL_KEPT = 0.1  # of a series' level: it is then about as strong as the detail around it
_USUAL_DETAIL_BELS = -2  # that detail's power, at which `log_power` is 0
_SUBCARRIER_STEP_GAIN = 6  # takes the change to the next subcarrier to that over half an RB


@dataclass(frozen=True)
class Features:
    """The inputs of the pilot network, for a number of slots."""

    coarse: Tensor  # series: the interpolated LS estimate
    patches: Tensor  # series: the coarse estimate and then the despread one, divided by `unit`
    unit: Tensor  # [slot, 1, 1, 1]
    condition: Tensor  # [slot, condition]: what the adaptive norms adapt to

    def cut(self, slots: slice = slice(None), band: slice = slice(None)) -> "Features":
        """Those of some slots and subcarriers."""
        coarse = self.coarse[slots, band]
        patches = self.patches[slots, band]
        return Features(coarse, patches, self.unit[slots], self.condition[slots])


def to_series(channel: Tensor) -> Tensor:
    """From [batch, slot, antenna, symbol, subcarrier, 2]."""
    return channel.flatten(0, 1).permute(0, 3, 4, 1, 2).flatten(2, 3).contiguous()


def to_channel(series: Tensor, slots: int = 1) -> Tensor:
    """The inverse of `to_series`."""
    return series.unflatten(2, (2, -1)).permute(0, 3, 4, 1, 2).unflatten(0, (-1, slots))


def despread(series: Tensor, symbols: int, subcarriers: int) -> Tensor:
    """The mean over each run of `symbols`, and over an odd count of `subcarriers` around each."""
    run = torch.arange(series.shape[3], device=series.device) // symbols
    members = (run[:, None] == run[::symbols]).to(series.dtype)  # [symbol, run]
    in_time = series @ (members / members.sum(dim=0))
    planes = in_time.flatten(2)[:, :, None].permute(0, 3, 1, 2)
    padding = (subcarriers // 2, 0)
    smooth = avg_pool2d(planes, (subcarriers, 1), 1, padding, count_include_pad=False)
    return smooth.permute(0, 2, 3, 1).reshape_as(in_time)


def emphasise(patches: Tensor, level: Tensor) -> tuple[Tensor, Tensor]:
    """Patches with their level turned down and a power of 1 in each slot, and their new unit.

    What needs correcting is the detail around the level, often 20 dB below it. Nothing is lost.
    """
    detail = patches - (1 - _LEVEL_KEPT) * level
    unit = (detail.square().mean(dim=(1, 2, 3), keepdim=True) + _FLOOR).sqrt()
    return detail / unit, unit


def log_power(series: Tensor) -> Tensor:
    """A slot's mean square as a feature, [slot]: 0 at -20 dB, and 1 more per 10 dB."""
    power = 2 * series.square().mean(dim=(1, 2, 3))  # of a real and an imaginary part together
    return (power + _FLOOR).log10() - _USUAL_DETAIL_BELS


def statistics(series: Tensor) -> Tensor:
    """How strong a slot is, and how much it varies along each axis, [slot, STATISTICS].

    They hint at the Doppler shift, the delay spread and the antennas' correlation.
    """
    parts = series.unflatten(2, (2, -1))
    over_time = series - series.mean(dim=3, keepdim=True)
    # The first entry is compared with itself, so that an axis of length 1 needs no special case.
    over_frequency = _SUBCARRIER_STEP_GAIN * series.diff(dim=1, prepend=series[:, :1])
    over_antennas = parts.diff(dim=3, prepend=parts[:, :, :, :1]).flatten(2, 3)
    changes = [log_power(each) for each in (over_time, over_frequency, over_antennas)]
    strength = log_power(series) + _USUAL_DETAIL_BELS  # 0 at unit power
    return torch.stack([strength, *changes], dim=1)
