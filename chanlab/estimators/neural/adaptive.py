"""Convolutions over time, frequency and antennas, whose kernels each slot predicts for itself.

A linear front end has one filter for slow and fast, flat and selective channels. Its estimate still
shows which it is, but small fixed kernels see too little of it to tell.
"""

import torch
from torch import Tensor, nn

_HIDDEN = 32
_POWER_FLOOR = 1e-4  # keeps the logarithm of a silent slot finite
_LAGS = 4  # the change over time is measured at so many lags, up to half the window
_SUBCARRIER_STEPS = (4, 12, 30)  # the distances of the taps over frequency, on either side
_TIME_GAIN = 0.25  # the kernel over time has many taps, whose training steps add up
# The axes of a channel.
_ANTENNA = 2
_SYMBOL = 3
_SUBCARRIER = 4


class AdaptiveFilter(nn.Module):
    """Adds a convolution over time, and one over antennas and frequency, to an estimate.

    An MLP predicts both kernels for each slot, from the noise level and from how much the estimate
    changes along each axis. Untrained, the filter changes nothing.

    Args:
        symbols: The OFDM symbols in a slot.
        past_slots: The earlier slots that the kernel over time also reads.
    """

    def __init__(self, symbols: int, past_slots: int) -> None:
        super().__init__()
        self.symbols = symbols
        self.past_slots = past_slots
        window = symbols * (1 + past_slots)
        self.lags = sorted({window * n // (2 * _LAGS) for n in range(1, _LAGS + 1)} - {0})
        self.steps = [(_ANTENNA, 1), *((_SUBCARRIER, step) for step in _SUBCARRIER_STEPS)]
        self.features = nn.Sequential(
            nn.Linear(2 + past_slots + len(self.lags) + len(self.steps), _HIDDEN),
            nn.SiLU(),
            nn.Linear(_HIDDEN, _HIDDEN),
            nn.SiLU(),
        )
        self.in_time = nn.Linear(_HIDDEN, symbols * window)
        self.across = nn.Linear(_HIDDEN, 4 * len(self.steps))  # complex, and either way
        for parameter in (*self.in_time.parameters(), *self.across.parameters()):
            nn.init.zeros_(parameter)

    def forward(self, channel: Tensor, scale: Tensor, noise_level: Tensor, band: slice) -> Tensor:
        """The last slots of `channel`, corrected, on the subcarriers `band`.

        Args:
            channel: An estimate, [batch, slot, antenna, symbol, subcarrier, 2].
            scale: What each of its slots was divided by, [batch, slot].
            noise_level: As in `Inputs`, for the slots to correct alone, [batch, last slots].
            band: The subcarriers to return. The kernels are predicted from all of them.
        """
        windows, missing = self._windows(channel, scale, int(noise_level.shape[1]))
        own = windows[:, :, :, -self.symbols :]
        ahead = [_neighbours(own, axis, step) - own for axis, step in self.steps]
        behind = [_neighbours(own, axis, -step) - own for axis, step in self.steps]
        changes = [windows[:, :, :, lag:] - windows[:, :, :, :-lag] for lag in self.lags]
        powers = [_log_power(each) for each in (own, *changes, *ahead)]
        statistics = torch.stack([noise_level, *powers], dim=-1)
        features = self.features(torch.cat([statistics, missing], dim=-1))

        # Every tap weights a difference, so a constant channel passes whatever the kernels are.
        own = own[..., band, :]
        detail = windows[..., band, :] - own.mean(dim=_SYMBOL, keepdim=True)
        kernel = _TIME_GAIN * self.in_time(features).unflatten(-1, (1, self.symbols, -1))
        in_time = (kernel @ detail.flatten(-2)).unflatten(-1, (-1, 2))
        differences = torch.stack([each[..., band, :] for each in (*ahead, *behind)], dim=2)
        taps = self.across(features).unflatten(-1, (2, -1))
        real, imaginary = (taps @ differences.flatten(3)).unflatten(-1, own.shape[2:]).unbind(2)
        across = real + torch.stack([-imaginary[..., 1], imaginary[..., 0]], dim=-1)
        return own + in_time + across

    def _windows(self, channel: Tensor, scale: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """Each of the last `count` slots with the symbols of its past slots before its own.

        The first slot stands in for those before it. The second tensor, [batch, slot, past slot],
        is 1 where it does.
        """
        slots = range(int(channel.shape[1]) - count, int(channel.shape[1]))
        parts = []
        missing = []
        for age in range(self.past_slots, -1, -1):
            sources = [max(slot - age, 0) for slot in slots]
            rescaling = scale[:, sources] / scale[:, slots.start :]
            parts.append(channel[:, sources] * rescaling[:, :, None, None, None, None])
            flags = torch.tensor([float(age > slot) for slot in slots], device=channel.device)
            missing.append(flags.expand_as(rescaling))
        return torch.cat(parts, dim=_SYMBOL), torch.stack(missing, dim=-1)[..., :-1]


def _neighbours(channel: Tensor, axis: int, step: int) -> Tensor:
    """The value `step` further along an axis, or that at its end."""
    length = int(channel.shape[axis])
    index = (torch.arange(length, device=channel.device) + step).clamp(0, length - 1)
    return channel.index_select(axis, index)


def _log_power(channel: Tensor) -> Tensor:
    """Each slot's mean power as a feature, [batch, slot]: 0 at -10 dB, and 1 more per 10 dB."""
    return (2 * channel.square().mean(dim=(2, 3, 4, 5)) + _POWER_FLOOR).log10() + 1
