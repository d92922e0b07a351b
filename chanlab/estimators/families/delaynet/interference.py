"""Each cell's noise over the given variance, so that an interferer or a spur is weighed down."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from chanlab.estimators.families.delaynet.cells import Cells
from chanlab.estimators.families.delaynet.layers import feature, perceptron
from chanlab.estimators.stages.arrays import table
from chanlab.estimators.stages.noise import floor_of

_REACH = 3  # neighbours on each side that a cell's level is judged with
# In nats: the evidence at which an untrained model takes a cell as hit.
_THRESHOLD = 8.0


@dataclass(frozen=True)
class CellNoise:
    """Tensors are [slot, cell], and about 1 for plain noise."""

    spread: Tensor  # the variance among a cell's pilots
    counts: tuple[int, int]  # the independent values in a cell's spread, and in its miss
    present: Tensor
    levels: tuple[Tensor, ...] = ()  # as each pass has estimated them

    @property
    def weights(self) -> Tensor:
        """One over the latest deviation. The levels are trained by a loss of their own."""
        return self.levels[-1].detach().rsqrt() * self.present


class NoiseLevels(nn.Module):
    """A likelihood ratio test on each cell, which a perceptron corrects from its neighbours."""

    def __init__(self) -> None:
        super().__init__()
        self.correction = perceptron(2 * (2 * _REACH + 1) + 4, 24, 2)

    def first(
        self, spread: Tensor, miss: Tensor, counts: tuple[int, int], cells: Cells
    ) -> CellNoise:
        """Before there is a filter, a cell's `miss` is measured from its nearer neighbour."""
        return self(CellNoise(spread, counts, table(cells.present, spread)), miss)

    def forward(self, noise: CellNoise, miss: Tensor) -> CellNoise:
        """Adds a pass. `miss` is each cell's squared distance from what the others predict."""
        counts = noise.counts
        total = sum(counts)
        level = (counts[0] * noise.spread + counts[1] * miss) / total
        # A channel that varies within a cell raises all levels alike.
        typical = floor_of(level * noise.present + 1 - noise.present, total).clamp(min=1)
        ratio = (level / typical).clamp(min=1)
        evidence = total * (ratio - 1 - ratio.log())

        inputs = _around(feature(noise.spread / typical)) + _around(feature(miss / typical))
        later_pass = float(bool(noise.levels))
        constants = (math.log1p(counts[0]) / 2 - 1, math.log(counts[1]) / 2, later_pass)
        inputs.append(0 * level + feature(typical))
        inputs += [0 * level + each for each in constants]
        on_gate, on_level = self.correction(torch.stack(inputs, dim=2)).unbind(dim=2)
        hit = torch.sigmoid(2 * torch.log((evidence + 0.1) / _THRESHOLD) + 4 * on_gate)
        found = 1 + hit * level * on_level.clamp(-5, 5).exp()
        return replace(noise, levels=(*noise.levels, found))


def _around(values: Tensor) -> list[Tensor]:
    count = int(values.shape[1])
    padded = pad(values, (_REACH, _REACH))
    return [padded[:, start : start + count] for start in range(2 * _REACH + 1)]
