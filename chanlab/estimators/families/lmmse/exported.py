"""`radio.factored.FactoredLmmse` for export: as tensor operations, and as plain matrices."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from chanlab.errors import InputError
from chanlab.estimators.forms import Matrices, Window
from chanlab.estimators.real_tensors.split import Split, constant
from chanlab.estimators.stages.arrays import padded
from chanlab.radio.arrays import expand, squared
from chanlab.radio.factored import FactoredLmmse, Modes
from chanlab.radio.noise import signal_power


@dataclass(frozen=True)
class TensorModes:
    """`Modes` as tensors; or several along leading axes, padded with modes that do nothing."""

    analysis: Split  # [..., pilot, mode]
    powers: Tensor  # [..., mode]
    synthesis: Split  # [..., mode, position]
    footprint: Tensor  # [..., mode, position]

    @classmethod
    def of(cls, modes: Modes) -> Self:
        return cls(
            analysis=Split.of(modes.analysis),
            powers=constant(modes.powers),
            synthesis=Split.of(modes.synthesis),
            footprint=constant(modes.footprint),
        )

    @classmethod
    def stack(cls, modes: Sequence[Modes]) -> Self:
        stacked = Modes(
            analysis=padded([each.analysis for each in modes]),
            powers=padded([each.powers for each in modes]),
            synthesis=padded([each.synthesis for each in modes]),
            footprint=padded([each.footprint for each in modes]),
        )
        return cls.of(stacked)

    def take(self, index: Tensor) -> Self:
        """Those at these places of the first axis."""
        return type(self)(
            self.analysis[index], self.powers[index], self.synthesis[index], self.footprint[index]
        )


class LmmseGraph:
    """The filter as a `Graph`, for all slots at once: each has its own matrix over all pilots.

    `windows` are the modes over time of a slot that is seen through 1, 2, ... slots of pilots.
    """

    def __init__(self, factored: FactoredLmmse, windows: Sequence[Modes], slots: int) -> None:
        layout = factored.layout
        self._subcarriers = layout.subcarriers
        pilot_symbols = len(layout.pilot_symbols)
        by_slot = []
        for slot in range(slots):
            window = windows[min(slot, len(windows) - 1)]
            end = (slot + 1) * pilot_symbols
            analysis = np.zeros((slots * pilot_symbols, len(window.powers)), np.complex64)
            analysis[end - len(window.analysis) : end] = window.analysis
            by_slot.append(Modes(analysis, window.powers, window.synthesis, window.footprint))
        self._time = TensorModes.stack(by_slot)
        self._groups = [np.arange(layout.antennas)[group] for group, _ in factored.spaces]
        self._spaces = []
        for _, space in factored.spaces:
            antenna = TensorModes.of(space.antenna) if space.antenna else None
            self._spaces.append((antenna, TensorModes.of(space.frequency)))

    def __call__(self, pilots: Split, noise_var: Tensor) -> tuple[Split, Tensor]:
        if len(self._groups) == 1:
            return self._filter(pilots, noise_var, *self._spaces[0])
        answers = [
            self._filter(pilots[:, :, torch.tensor(group)], noise_var, *space)
            for group, space in zip(self._groups, self._spaces, strict=True)
        ]
        channel = torch.cat([channel.to_parts() for channel, _ in answers], dim=2)
        error_var = torch.cat([error_var for _, error_var in answers], dim=2)
        order = torch.tensor(np.argsort(np.concatenate(self._groups)))
        return Split.from_parts(channel[:, :, order]), error_var[:, :, order]

    def _filter(
        self, pilots: Split, noise_var: Tensor, antenna: TensorModes | None, frequency: TensorModes
    ) -> tuple[Split, Tensor]:
        """One group of antennas. Without `antenna`, `frequency` spans the antennas too."""
        time = self._time
        rows = pilots.transpose(2, 3).flatten(1, 2)  # [batch, slot * pilot_symbol, antenna, pilot]
        if antenna:
            in_space = (antenna.analysis.mT @ (rows @ frequency.analysis)).flatten(2)
            powers = (antenna.powers[:, None] * frequency.powers).flatten()
        else:
            in_space = rows.flatten(2, 3) @ frequency.analysis
            powers = frequency.powers
        modes = time.analysis.mT @ in_space[:, None]  # [batch, slot, time mode, space mode]

        prior = time.powers[..., None] * powers
        noise_var = expand(noise_var, 4)
        power = signal_power(squared(modes), prior, noise_var)
        gain = power / (power * prior + noise_var)
        mean = modes * gain
        variance = gain * noise_var

        if antenna:
            by_antenna = (len(antenna.powers), -1)
            mean = antenna.synthesis.mT @ mean.unflatten(3, by_antenna)
            variance = antenna.footprint.mT @ variance.unflatten(3, by_antenna)
        mean = time.synthesis.mT @ (mean @ frequency.synthesis).flatten(3)
        variance = time.footprint.mT @ (variance @ frequency.footprint).flatten(3)
        grid = (-1, self._subcarriers)
        return mean.unflatten(3, grid).transpose(2, 3), variance.unflatten(3, grid).transpose(2, 3)


def lmmse_matrices(factored: FactoredLmmse, windows: Sequence[Modes]) -> Matrices:
    """The filter as `Matrices`. `windows` are as for `LmmseGraph`."""
    if len(factored.spaces) > 1:
        raise InputError("an array this large is filtered in groups, which only .onnx can hold")
    _, space = factored.spaces[0]
    used = np.resize(factored.layout.used, space.frequency.synthesis.shape[1])
    return Matrices(
        time=[
            Window(time.analysis.T, time.synthesis.T, np.outer(time.powers, space.powers))
            for time in windows
        ],
        antenna_analysis=space.antenna.analysis.T if space.antenna else np.ones((1, 1)),
        antenna_synthesis=space.antenna.synthesis.T if space.antenna else np.ones((1, 1)),
        frequency_analysis=space.frequency.analysis.T,
        frequency_synthesis=(space.frequency.synthesis * used).T,
    )
