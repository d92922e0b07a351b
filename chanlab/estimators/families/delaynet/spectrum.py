"""The network that predicts the delay spectrum. Its layers are circular over the delay bins.

It starts from the periodogram. Each stage after the first takes a step of sparse Bayesian learning,
which needs one exact solve, and every stage multiplies each bin by a learned factor.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from chanlab.estimators.families.delaynet.antennas import AntennaModes
from chanlab.estimators.families.delaynet.band import Band, Fit
from chanlab.estimators.families.delaynet.front import Centred
from chanlab.estimators.families.delaynet.interference import CellNoise, NoiseLevels
from chanlab.estimators.families.delaynet.layers import Neighbours, feature, zeroed

CONDITIONS = 5
_FEATURES = 7


@dataclass(frozen=True)
class Spectrum:
    """The power in each bin of the first time mode of an average antenna, [slot, bin]."""

    strong: Tensor  # for the strongest mode, whose fading it has followed
    weak: Tensor  # for the weaker modes, which fade by themselves
    fit: Fit  # of the last solve
    noise: CellNoise
    conditions: Tensor  # what the stages were told of the slot as a whole, [slot, condition]


class Stage(nn.Module):
    def __init__(self, width: int, bins: int) -> None:
        super().__init__()
        middle = bins // 128
        far = bins // 36
        self.near = Neighbours(_FEATURES, width, (-2, -1, 0, 1, 2))
        self.middle = Neighbours(width, width, (-middle, 0, middle))
        self.far = Neighbours(width, width, (-far, 0, far))
        self.context = nn.Linear(2 * width + CONDITIONS, width)
        self.head = zeroed(nn.Linear(width, 1))

    def forward(self, state: Tensor, features: Tensor, conditions: Tensor) -> tuple[Tensor, Tensor]:
        """The new state, [slot, bin, width], and the factor, [slot, bin]."""
        state = state + silu(self.near(features))
        state = state + silu(self.middle(state))
        summary = torch.cat([state.mean(dim=1), state.amax(dim=1), conditions], dim=1)
        state = state + silu(self.far(state) + self.context(summary)[:, None])
        return state, _factor(self.head(state))


class SpectrumNetwork(nn.Module):
    def __init__(self, stages: int, width: int, bins: int) -> None:
        super().__init__()
        self.stages = nn.ModuleList(Stage(width, bins) for _ in range(stages))
        self.weak_head = zeroed(nn.Linear(width, 1))

    def forward(
        self, slot: Centred, antennas: AntennaModes, band: Band, levels: NoiseLevels
    ) -> Spectrum:
        noise = slot.noise
        modes = antennas.analyse(slot.modes * noise.weights[:, None, None])
        tapered = antennas.pooled(band.spectra(modes[:, :, 0])).mean(dim=1)
        sharp = antennas.pooled(band.spectra(modes[:, :, :2], tapered=False)).mean(dim=2)
        change = sharp[:, 1] if sharp.shape[1] > 1 else torch.ones_like(tapered)
        fixed = [*map(feature, (tapered, sharp[:, 0], change)), torch.tanh(8 * slot.delays)]
        conditions = _conditions(tapered, antennas, band, int(sharp.shape[1]) > 1)

        def update(stage: nn.Module, state: Tensor, *inputs: Tensor) -> tuple[Tensor, Tensor]:
            features = torch.stack([*map(feature, inputs), *fixed], dim=2)
            state, factor = stage(state, features, conditions)
            return state, (inputs[0] * factor).clamp(1e-5, 1e10)

        # `level` is the spectrum times the bins, so that white noise would have the level 1.
        level = (tapered - 1).clamp(min=0.01)
        nothing = torch.zeros((), device=level.device)
        state, level = update(self.stages[0], nothing, level, sharp[:, 0], 1 / tapered.clamp(min=1))
        for stage in list(self.stages)[1:]:
            fit = band.fit(slot.modes[:, :, 0], level / band.bins, noise.weights)
            noise = levels(noise, fit.miss)
            surprise = antennas.pooled(antennas.analyse(fit.bins)).mean(dim=1)
            level = level * surprise.clamp(0.05, 50).sqrt()
            state, level = update(stage, state, level, surprise, fit.noise_share)

        strong = level / (band.bins * antennas.gain[:, None])
        return Spectrum(strong, strong * _factor(self.weak_head(state)), fit, noise, conditions)


def _factor(head: Tensor) -> Tensor:
    return torch.exp((2 * head[..., 0]).clamp(-8, 5))


def _conditions(periodogram: Tensor, antennas: AntennaModes, band: Band, changes: bool) -> Tensor:
    size = band.cells.part_size / 50
    snr = feature((periodogram.mean(dim=1) - 1).clamp(min=0.01))
    snapshots = torch.log(antennas.independent.detach() * len(band.cells.parts)) / 2
    constants = (float(np.log(size)) / 2, size - 1, float(changes))
    return torch.stack([snr, snapshots, *(0 * snr + each for each in constants)], dim=1)
