"""`ls` and `lmmse` as tensor operations. The matrices are the families' own."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from chanlab.errors import InputError
from chanlab.estimators.families.lmmse import Lmmse
from chanlab.estimators.interpolation import between, linear_interpolation
from chanlab.estimators.portable.scale import expand
from chanlab.estimators.portable.split import Split, constant, padded
from chanlab.radio.factored import FactoredLmmse, Modes
from chanlab.radio.layout import PilotLayout


def complete(pilots: Tensor, layout: PilotLayout) -> Tensor:
    """`PilotLayout.complete`, with a last axis of (real, imaginary)."""
    if not layout.scattered:
        return pilots
    return between(Split.from_parts(pilots), *layout._neighbours).to_parts()


def interpolate(pilots: Tensor, layout: PilotLayout) -> Tensor:
    """`estimators.interpolation`, with a last axis of (real, imaginary)."""
    return linear_interpolation(layout)(Split.from_parts(pilots)).to_parts()


@dataclass(frozen=True)
class PortableLs:
    layout: PilotLayout

    def __call__(self, pilots: Tensor, noise_var: Tensor) -> tuple[Tensor, Tensor]:
        gain = constant(linear_interpolation(self.layout).noise_gain)
        return interpolate(pilots, self.layout), expand(noise_var, 5) * gain


@dataclass(frozen=True)
class Factor:
    """`radio.factored.Modes`; or several along a first axis, padded with modes that do nothing."""

    analysis: Split  # [..., pilot, mode]
    powers: Tensor  # [..., mode]
    synthesis: Split  # [..., mode, position]
    footprint: Tensor

    @classmethod
    def of(cls, modes: Modes) -> Self:
        analysis, synthesis = Split.of(modes.analysis), Split.of(modes.synthesis)
        return cls(analysis, constant(modes.powers), synthesis, constant(modes.footprint))

    @classmethod
    def stack(cls, modes: Sequence[Modes]) -> Self:
        fields = zip(*(vars(each).values() for each in modes), strict=True)
        return cls.of(Modes(*map(padded, fields)))

    def take(self, index: Tensor) -> Self:
        return type(self)(*(field[index] for field in vars(self).values()))


def signal_power(energies: Tensor, prior: Tensor, noise_var: Tensor) -> Tensor:
    """`radio.noise.signal_power`; the prior may have leading axes too."""

    def total(terms: Tensor) -> Tensor:
        return terms.sum(dim=(-2, -1), keepdim=True)

    whole = total(prior)
    rough = (total(energies) - noise_var * total(prior.sign())) / whole
    gain = prior / (prior + noise_var / torch.maximum(rough, noise_var / whole))
    excess, error = total(gain * (energies - noise_var)), noise_var * total(gain * gain).sqrt()
    return torch.maximum(excess, error) / total(gain * prior)


def factored_filter(lmmse: Lmmse, layout: PilotLayout) -> FactoredLmmse:
    found = lmmse._filter(layout)
    if not isinstance(found, FactoredLmmse):
        raise InputError("its filter for scattered pilots has no exported form")
    return found


def windows(lmmse: Lmmse, layout: PilotLayout) -> list[Modes]:
    """The time modes of a slot that has 0, 1, ... slots behind it, up to the filter's history."""
    factored = factored_filter(lmmse, layout)
    found = [factored._window(n + 1) for n in range(len(factored._time) // layout.symbols)]
    if lmmse.settings.form != "frequency":
        return found
    in_time, at = linear_interpolation(layout).in_time.T, list(layout.pilot_symbols)
    return [
        Modes(m.analysis, m.powers, m.synthesis[:, at] @ in_time, m.footprint[:, at] @ in_time**2)
        for m in found
    ]


class PortableLmmse:
    """`FactoredLmmse.estimate` for all slots at once: each has its own matrix over all pilots."""

    def __init__(self, lmmse: Lmmse, layout: PilotLayout, slots: int) -> None:
        self._layout = layout
        by_history, by_slot = windows(lmmse, layout), []
        for slot in range(slots):
            own = by_history[min(slot, len(by_history) - 1)]
            analysis = np.zeros((slots * len(layout.pilot_symbols), len(own.powers)), np.complex64)
            analysis[: (slot + 1) * len(layout.pilot_symbols)][-len(own.analysis) :] = own.analysis
            by_slot.append(Modes(analysis, own.powers, own.synthesis, own.footprint))
        self._time = Factor.stack(by_slot)
        spaces = factored_filter(lmmse, layout)._spaces
        self._groups = [np.arange(layout.antennas)[group] for group, _ in spaces]
        self._spaces = [
            (Factor.of(space.antenna) if space.antenna else None, Factor.of(space.frequency))
            for _, space in spaces
        ]

    def __call__(self, pilots: Tensor, noise_var: Tensor) -> tuple[Tensor, Tensor]:
        if len(self._groups) == 1:
            return self._filter(pilots, noise_var, *self._spaces[0])
        answers = [
            self._filter(pilots[:, :, torch.tensor(group)], noise_var, *space)
            for group, space in zip(self._groups, self._spaces, strict=True)
        ]
        places = torch.tensor(np.argsort(np.concatenate(self._groups)))
        channel, error_var = (torch.cat(each, dim=2) for each in zip(*answers, strict=True))
        return channel[:, :, places], error_var[:, :, places]

    def _filter(
        self, pilots: Tensor, noise_var: Tensor, antenna: Factor | None, frequency: Factor
    ) -> tuple[Tensor, Tensor]:
        time, noise = self._time, expand(noise_var, 4)
        rows = pilots.transpose(2, 3).flatten(1, 2)  # [batch, pilot symbol, antenna, pilot, 2]
        in_space = Split.from_parts(rows if antenna else rows.flatten(2, 3)) @ frequency.analysis
        powers = frequency.powers
        if antenna:
            in_space = (antenna.analysis.mT @ in_space).map(lambda part: part.flatten(2))
            powers = (antenna.powers[:, None] * powers).flatten()
        modes = time.analysis.mT @ in_space[:, None]  # [batch, slot, time, space]
        prior = time.powers[..., None] * powers
        level = signal_power(modes.squared(), prior, noise)
        gain = level / (level * prior + noise)

        mean, variance = modes * gain, gain * noise
        if antenna:
            apart = (len(antenna.powers), -1)
            mean = antenna.synthesis.mT @ mean.map(lambda part: part.unflatten(3, apart))
            variance = antenna.footprint.mT @ variance.unflatten(3, apart)
        mean = time.synthesis.mT @ (mean @ frequency.synthesis).map(lambda p: p.flatten(3))
        variance = time.footprint.mT @ (variance @ frequency.footprint).flatten(3)
        grid = (-1, self._layout.subcarriers)
        channel, error_var = mean.to_parts().unflatten(3, grid), variance.unflatten(3, grid)
        return channel.transpose(2, 3), error_var.transpose(2, 3)
