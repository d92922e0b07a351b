"""A bank's hypotheses over antennas and frequency as tensors, from which a graph can choose."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from chanlab.estimators.families.lmmse.exported import TensorModes
from chanlab.estimators.real_tensors.split import Split
from chanlab.estimators.stages.arrays import padded
from chanlab.radio.factored import Modes, Space


@dataclass(frozen=True)
class TensorSpaces:
    """Several of `radio.factored.Space`, along leading axes."""

    antenna: TensorModes | None
    frequency: TensorModes

    @property
    def powers(self) -> Tensor:
        """[..., mode]"""
        if self.antenna is None:
            return self.frequency.powers
        return (self.antenna.powers[..., None] * self.frequency.powers[..., None, :]).flatten(-2)

    def analyse(self, rows: Split) -> Split:
        """[..., row, antenna, pilot_subcarrier] to [..., row, mode]."""
        if self.antenna is None:
            return rows.flatten(-2) @ self.frequency.analysis
        rows = self.antenna.analysis.mT[..., None, :, :] @ rows
        return (rows @ self.frequency.analysis[..., None, :, :]).flatten(-2)

    def synthesise(self, mean: Split, variance: Tensor) -> tuple[Split, Tensor]:
        """Both from [batch, space, symbol, mode] to [..., antenna * subcarrier]."""
        antenna = self.antenna
        frequency = self.frequency
        if antenna is None:
            return mean @ frequency.synthesis, variance @ frequency.footprint
        by_antenna = (int(antenna.powers.shape[-1]), -1)
        mean = antenna.synthesis.mT[:, :, None] @ mean.unflatten(3, by_antenna)
        mean = mean @ frequency.synthesis[:, :, None]
        variance = antenna.footprint.mT[:, :, None] @ variance.unflatten(3, by_antenna)
        variance = variance @ frequency.footprint[:, :, None]
        return mean.flatten(3), variance.flatten(3)


class SpaceTable:
    """All spaces of a bank, which are given as [correlation][profile]."""

    def __init__(self, spaces: Sequence[Sequence[Space]]) -> None:
        self.correlations = len(spaces)
        self.profiles = len(spaces[0])
        antennas = [profiles[0].antenna for profiles in spaces if profiles[0].antenna]
        self.antenna = TensorModes.stack(antennas) if antennas else None
        # Where the antennas have a factor of their own, all correlations share the profiles' modes.
        distinct = spaces[:1] if antennas else spaces
        factors = [space.frequency for profiles in distinct for space in profiles]

        # Most profiles have few modes and a few have many, so they are padded only when taken.
        # The table has one row for each mode, and row 0 is the padding.
        def rows(arrays: list[np.ndarray]) -> np.ndarray:
            return np.concatenate([0 * arrays[0][:1], *arrays])

        all_modes = Modes(
            analysis=rows([each.analysis.T for each in factors]),
            powers=rows([each.powers for each in factors]),
            synthesis=rows([each.synthesis for each in factors]),
            footprint=rows([each.footprint for each in factors]),
        )
        self._modes = TensorModes.of(all_modes)
        ends = np.cumsum([len(each.powers) for each in factors])
        self._rows_of = torch.tensor(padded(np.split(1 + np.arange(ends[-1]), ends[:-1])))

    def take(self, correlation: Tensor, profile: Tensor) -> TensorSpaces:
        """The spaces with these indices, which broadcast against each other."""
        if self.antenna:
            return TensorSpaces(self.antenna.take(correlation), self._frequency(profile))
        return TensorSpaces(None, self._frequency(correlation * self.profiles + profile))

    def _frequency(self, index: Tensor) -> TensorModes:
        taken = self._modes.take(self._rows_of[index])
        return replace(taken, analysis=taken.analysis.mT)


def appended(shortlist: TensorModes, extra: TensorModes) -> TensorModes:
    """[batch, space, ...] with one more space, [batch, ...], padded to the same number of modes."""
    modes = max(int(each.powers.shape[-1]) for each in (shortlist, extra))

    def join(first: Tensor, last: Tensor, mode_axis: int) -> Tensor:
        later_axes = (0, 0) * (-1 - mode_axis)
        parts = [
            pad(part, (*later_axes, 0, modes - int(part.shape[mode_axis])))
            for part in (first, last[:, None])
        ]
        return torch.cat(parts, dim=1)

    def join_complex(first: Split, last: Split, mode_axis: int) -> Split:
        return Split(join(first.real, last.real, mode_axis), join(first.imag, last.imag, mode_axis))

    return TensorModes(
        analysis=join_complex(shortlist.analysis, extra.analysis, -1),
        powers=join(shortlist.powers, extra.powers, -1),
        synthesis=join_complex(shortlist.synthesis, extra.synthesis, -2),
        footprint=join(shortlist.footprint, extra.footprint, -2),
    )
