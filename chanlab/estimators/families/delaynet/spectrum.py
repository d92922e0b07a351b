"""The network that predicts the delay spectrum. Its layers are circular over the delay bins.

It starts from the periodogram. Each stage after the first takes a step of sparse Bayesian learning,
which needs one exact solve, and every stage multiplies each bin by a learned factor. With
`profiles`, a stage first moves each bin a learned share of the way to their hint.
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
from chanlab.estimators.families.delaynet.profiles import ProfileMatch

CONDITIONS = 5
_FEATURES = 7
_HINT_BIAS = 1.5  # an untrained stage goes about a fifth of the way to the hint


@dataclass(frozen=True)
class Spectrum:
    """The power in each bin of the first time mode of an average antenna, [slot, bin]."""

    strong: Tensor  # for the strongest mode, whose fading it has followed
    weak: Tensor  # for the weaker modes, which fade by themselves
    fit: Fit  # of the last solve
    noise: CellNoise
    conditions: Tensor  # what the stages were told of the slot as a whole, [slot, condition]


class Stage(nn.Module):
    def __init__(self, width: int, bins: int, hinted: bool) -> None:
        super().__init__()
        middle = max(bins // 128, 1)
        far = max(bins // 36, 2)
        self.near = Neighbours(_FEATURES + 2 * hinted, width, (-2, -1, 0, 1, 2))
        self.middle = Neighbours(width, width, (-middle, 0, middle))
        self.far = Neighbours(width, width, (-far, 0, far))
        self.context = nn.Linear(2 * width + CONDITIONS, width)
        self.head = zeroed(nn.Linear(width, 1 + hinted))

    def forward(self, state: Tensor, features: Tensor, conditions: Tensor) -> tuple[Tensor, Tensor]:
        """The new state, [slot, bin, width], and the outputs of the head, [slot, bin, output]."""
        state = state + silu(self.near(features))
        state = state + silu(self.middle(state))
        summary = torch.cat([state.mean(dim=1), state.amax(dim=1), conditions], dim=1)
        state = state + silu(self.far(state) + self.context(summary)[:, None])
        return state, self.head(state)


class SpectrumNetwork(nn.Module):
    def __init__(self, stages: int, width: int, bins: int, profiles: bool) -> None:
        super().__init__()
        self.match = ProfileMatch() if profiles else None
        self.stages = nn.ModuleList(Stage(width, bins, profiles) for _ in range(stages))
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
        snapshots = antennas.independent.detach() * len(band.cells.parts)
        conditions = _conditions(tapered, snapshots, band, int(sharp.shape[1]) > 1)
        hint = None
        if self.match is not None:
            hint = self.match(tapered.detach(), snapshots * band.freedom, band)
            fixed += [feature(hint.level), torch.tanh(hint.misfit)]

        def update(stage: nn.Module, state: Tensor, *inputs: Tensor) -> tuple[Tensor, Tensor]:
            features = torch.stack([*map(feature, inputs), *fixed], dim=2)
            state, head = stage(state, features, conditions)
            level = inputs[0]
            if hint:
                followed = torch.sigmoid(2 * head[..., 1] - _HINT_BIAS)
                level = level * torch.exp(followed * torch.log(hint.level / level))
            return state, (level * _factor(head)).clamp(1e-5, 1e10)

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


def _conditions(periodogram: Tensor, snapshots: Tensor, band: Band, changes: bool) -> Tensor:
    size = band.cells.part_size / 50
    snr = feature((periodogram.mean(dim=1) - 1).clamp(min=0.01))
    constants = (float(np.log(size)) / 2, size - 1, float(changes))
    return torch.stack([snr, snapshots.log() / 2, *(0 * snr + each for each in constants)], dim=1)
