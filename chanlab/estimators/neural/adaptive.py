"""Convolutions over time, frequency and antennas, whose kernels each slot predicts for itself.

A linear front end has one filter for slow and fast, flat and selective channels. Its estimate still
shows which it is, but small fixed kernels see too little of it to tell.
"""

import torch
from torch import Tensor, nn

_HIDDEN = 32
_FLOOR = 1e-4  # a power that keeps the logarithm of a silent slot finite
_LAGS = 4  # at which the change over time is measured, up to half the window
_SUBCARRIER_STEPS = (4, 12, 30)  # to the taps over frequency, either way
_TIME_GAIN = 0.25  # that kernel has many taps, whose training steps add up
_ANTENNA, _SYMBOL, _SUBCARRIER = 2, 3, 4


class AdaptiveFilter(nn.Module):
    """Channels are [batch, slot, antenna, symbol, subcarrier, 2]. Untrained, it changes nothing."""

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

        `scale`, [batch, slot], is each slot's unit. `noise_level` has only the slots to correct.
        """
        windows, missing = self._windows(channel, scale, int(noise_level.shape[1]))
        own = windows[:, :, :, -self.symbols :]
        ahead = [_neighbours(own, axis, step) - own for axis, step in self.steps]
        behind = [_neighbours(own, axis, -step) - own for axis, step in self.steps]
        changes = [windows[:, :, :, lag:] - windows[:, :, :, :-lag] for lag in self.lags]
        powers = [_log_power(each) for each in (own, *changes, *ahead)]
        features = self.features(torch.cat([torch.stack([noise_level, *powers], -1), missing], -1))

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

        Before the first slot there is only that slot again. The second tensor, [batch, slot, past
        slot], is 1 where this is so.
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
    """[batch, slot]: 0 at -10 dB, and 1 more per 10 dB."""
    return (2 * channel.square().mean(dim=(2, 3, 4, 5)) + _FLOOR).log10() + 1
