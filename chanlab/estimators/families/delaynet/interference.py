"""Each cell's noise over the given variance, so that an interferer or a spur is weighed down."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from chanlab.estimators.families.delaynet.layers import broadcast, feature, perceptron
from chanlab.estimators.stages.noise import floor_of

_REACH = 3  # the neighbours on each side that a cell's level is judged with
# The log-likelihood ratio at which an untrained model takes a cell as disturbed.
_THRESHOLD_NATS = 8.0


@dataclass(frozen=True)
class CellNoise:
    """What is known of the noise in each cell. Variances are about 1 for thermal noise alone."""

    within_var: Tensor  # the variance that the scatter of a cell's pilots shows, [slot, cell]
    within_dof: int
    residual_dof: int  # of the residual that `NoiseLevels` is given
    present: Tensor  # as in `Cells`
    levels: tuple[Tensor, ...] = ()  # the variance as each pass has estimated it, [slot, cell]

    @property
    def weights(self) -> Tensor:
        """One over the latest standard deviation, [slot, cell], and 0 where there are no pilots.

        It has no gradient, since the levels are trained by a loss of their own.
        """
        return self.levels[-1].detach().rsqrt() * self.present


class NoiseLevels(nn.Module):
    """A likelihood ratio test on each cell, which a perceptron corrects from its neighbours."""

    def __init__(self) -> None:
        super().__init__()
        # It reads two variances around the cell, and four numbers that hold for the whole slot.
        self.correction = perceptron(2 * (2 * _REACH + 1) + 4, 24, 2)

    def forward(self, noise: CellNoise, residual: Tensor) -> CellNoise:
        """`noise` with the levels of one more pass.

        Args:
            noise: What earlier passes have found, if any.
            residual: Each cell's squared distance from what the others predict, [slot, cell].
        """
        dof = noise.within_dof + noise.residual_dof
        variance = (noise.within_dof * noise.within_var + noise.residual_dof * residual) / dof
        # A channel that varies within a cell raises all variances alike.
        typical = floor_of(variance * noise.present + 1 - noise.present, dof).clamp(min=1)
        ratio = (variance / typical).clamp(min=1)
        log_likelihood_ratio = dof * (ratio - 1 - ratio.log())

        inputs = _neighbours(feature(noise.within_var / typical))
        inputs += _neighbours(feature(residual / typical))
        of_slot: list[Tensor | float] = [
            feature(typical),
            math.log1p(noise.within_dof) / 2 - 1,
            math.log(noise.residual_dof) / 2,
            1.0 if noise.levels else 0.0,
        ]
        inputs += [broadcast(each, variance) for each in of_slot]
        odds_change, log_factor = self.correction(torch.stack(inputs, dim=2)).unbind(dim=2)

        log_odds = 2 * torch.log((log_likelihood_ratio + 0.1) / _THRESHOLD_NATS)
        disturbed = torch.sigmoid(log_odds + 4 * odds_change)
        level = 1 + disturbed * variance * log_factor.clamp(-5, 5).exp()
        return replace(noise, levels=(*noise.levels, level))


def _neighbours(values: Tensor) -> list[Tensor]:
    """`values`, [slot, cell], at each shift within the reach, with zeros beyond the band."""
    count = int(values.shape[1])
    padded = pad(values, (_REACH, _REACH))
    return [padded[:, start : start + count] for start in range(2 * _REACH + 1)]
