"""The network that predicts the delay spectrum. Its layers are circular over the delay bins.

It starts from the periodogram. Each stage after the first takes a step of sparse Bayesian learning,

    s <- s sqrt(|a^H C^-1 y|^2 / (a^H C^-1 a))

for each bin's power s and steering vector a, where the cells y have the covariance C. That needs
one exact solve. Every stage then multiplies each bin by a learned factor. With `profiles`, it first
moves each bin a learned share of the way to the hint from the tap tables.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from chanlab.estimators.families.delaynet.antennas import AntennaModes
from chanlab.estimators.families.delaynet.band import Band, Fit
from chanlab.estimators.families.delaynet.centring import Centred
from chanlab.estimators.families.delaynet.interference import CellNoise, NoiseLevels
from chanlab.estimators.families.delaynet.layers import (
    CircularConvolution,
    broadcast,
    feature,
    zeroed,
)
from chanlab.estimators.families.delaynet.profiles import ProfileMatch

CONDITIONS = 5  # the inputs that describe the slot as a whole
_FEATURES = 7  # the inputs of each bin: three that change from stage to stage, and four that do not
_HINT_FEATURES = 2
_HINT_BIAS = 1.5  # an untrained stage goes about a fifth of the way to the hint
_LEAST_SNR = 0.01  # of a bin, where the periodogram shows only noise
_POWER_RATIO_RANGE = (0.05, 50)  # bounds one step of sparse Bayesian learning
_LEVEL_RANGE = (1e-5, 1e10)  # what single precision can work with


@dataclass(frozen=True)
class Spectrum:
    """The power in each bin of the first time mode of an average antenna, [slot, bin]."""

    strong: Tensor  # for the strongest mode, whose fading it has followed
    weak: Tensor  # for the weaker modes, which fade independently of that
    fit: Fit  # of the last solve
    noise: CellNoise
    conditions: Tensor  # what the stages were told of the slot as a whole, [slot, condition]


class Stage(nn.Module):
    """Three residual convolutions over the bins, from narrow to wide, and a linear head."""

    def __init__(self, width: int, bins: int, hinted: bool) -> None:
        super().__init__()
        features = _FEATURES + _HINT_FEATURES if hinted else _FEATURES
        outputs = 2 if hinted else 1  # the factor on each bin, and the weight of the hint
        # The wider taps lie at about the same delays for any number of bins.
        middle = max(bins // 128, 1)
        far = max(bins // 36, 2)
        self.near = CircularConvolution(features, width, (-2, -1, 0, 1, 2))
        self.middle = CircularConvolution(width, width, (-middle, 0, middle))
        self.far = CircularConvolution(width, width, (-far, 0, far))
        self.context = nn.Linear(2 * width + CONDITIONS, width)
        self.head = zeroed(nn.Linear(width, outputs))

    def forward(self, state: Tensor, features: Tensor, conditions: Tensor) -> tuple[Tensor, Tensor]:
        """The new state, [slot, bin, width], and the outputs of the head, [slot, bin, output]."""
        state = state + silu(self.near(features))
        state = state + silu(self.middle(state))
        summary = torch.cat([state.mean(dim=1), state.amax(dim=1), conditions], dim=1)
        state = state + silu(self.far(state) + self.context(summary)[:, None])
        return state, self.head(state)


class SpectrumNetwork(nn.Module):
    """All stages. The arguments are those of `DelayNetSettings`."""

    def __init__(self, stages: int, width: int, bins: int, profiles: bool) -> None:
        super().__init__()
        self.match = ProfileMatch() if profiles else None
        self.stages = nn.ModuleList(Stage(width, bins, profiles) for _ in range(stages))
        self.weak_head = zeroed(nn.Linear(width, 1))

    def forward(
        self, centred: Centred, antennas: AntennaModes, band: Band, noise_levels: NoiseLevels
    ) -> Spectrum:
        """The spectrum of these cells. Each solve also estimates their noise anew."""
        # The features that all stages share: three periodograms, each bin's delay, and the hint.
        noise = centred.noise
        modes = antennas.analyse(centred.modes * noise.weights[:, None, None])
        tapered = antennas.pooled(band.spectra(modes[:, :, 0])).mean(dim=1)
        untapered = antennas.pooled(band.spectra(modes[:, :, :2], tapered=False)).mean(dim=2)
        has_second_mode = int(untapered.shape[1]) > 1
        second_mode = untapered[:, 1] if has_second_mode else torch.ones_like(tapered)
        shared = [feature(each) for each in (tapered, untapered[:, 0], second_mode)]
        shared.append(torch.tanh(8 * centred.delays))
        snapshots = antennas.independent.detach() * len(band.cells.parts)
        conditions = _conditions(tapered, snapshots, band, has_second_mode)
        hint = None
        if self.match is not None:
            hint = self.match(tapered.detach(), snapshots * band.bin_dof, band)
            shared += [feature(hint.level), torch.tanh(hint.misfit)]

        def run_stage(
            stage: nn.Module, state: Tensor, level: Tensor, power_ratio: Tensor, noise_share: Tensor
        ) -> tuple[Tensor, Tensor]:
            own = [feature(each) for each in (level, power_ratio, noise_share)]
            state, head = stage(state, torch.stack(own + shared, dim=2), conditions)
            if hint is not None:
                hint_weight = torch.sigmoid(2 * head[..., 1] - _HINT_BIAS)
                level = level * torch.exp(hint_weight * torch.log(hint.level / level))
            return state, (level * _factor(head)).clamp(*_LEVEL_RANGE)

        # `level` is the spectrum times the bins, so that white noise would have the level 1.
        first, *later = self.stages
        level = (tapered - 1).clamp(min=_LEAST_SNR)
        state = torch.zeros((), device=level.device)
        state, level = run_stage(first, state, level, untapered[:, 0], 1 / tapered.clamp(min=1))
        for stage in later:
            fit = band.fit(centred.modes[:, :, 0], level / band.bins, noise.weights)
            noise = noise_levels(noise, fit.residual)
            power_ratio = antennas.pooled(antennas.analyse(fit.bins)).mean(dim=1)
            level = level * power_ratio.clamp(*_POWER_RATIO_RANGE).sqrt()
            state, level = run_stage(stage, state, level, power_ratio, fit.noise_share)

        strong = level / (band.bins * antennas.gain[:, None])
        weak = strong * _factor(self.weak_head(state))
        return Spectrum(strong, weak, fit, noise, conditions)


def _factor(head: Tensor) -> Tensor:
    """The factor on each bin that a head's first output stands for."""
    return torch.exp((2 * head[..., 0]).clamp(-8, 5))


def _conditions(
    periodogram: Tensor, snapshots: Tensor, band: Band, has_second_mode: bool
) -> Tensor:
    """[slot, condition]: the SNR, the snapshots, the part's size twice, and the time modes."""
    snr = feature((periodogram.mean(dim=1) - 1).clamp(min=_LEAST_SNR))
    size = band.cells.part_size / 50  # 1 for 25 RB
    of_slot = [snr, snapshots.log() / 2]
    of_layout = (float(np.log(size)) / 2, size - 1, float(has_second_mode))
    return torch.stack(of_slot + [broadcast(each, snr) for each in of_layout], dim=1)
