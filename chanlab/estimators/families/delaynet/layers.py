"""Small layers. Each learned part starts as a correction of zero to a rule that needs no fit."""

import torch
from torch import Tensor, nn


def feature(power: Tensor) -> Tensor:
    """A power as an input of about unit size."""
    return torch.log(power + 1e-3) / 3


def perceptron(inputs: int, width: int, outputs: int) -> nn.Sequential:
    return nn.Sequential(nn.Linear(inputs, width), nn.SiLU(), zeroed(nn.Linear(width, outputs)))


def zeroed(layer: nn.Linear) -> nn.Linear:
    nn.init.zeros_(layer.weight)
    nn.init.zeros_(layer.bias)
    return layer


class Neighbours(nn.Linear):
    """A circular convolution over [slot, position, feature], as one matrix product."""

    def __init__(self, inputs: int, outputs: int, shifts: tuple[int, ...]) -> None:
        super().__init__(inputs * len(shifts), outputs)
        self.shifts = shifts

    def forward(self, values: Tensor) -> Tensor:
        reach = max(self.shifts)
        count = int(values.shape[1])
        wrapped = torch.cat([values[:, count - reach :], values, values[:, :reach]], dim=1)
        views = [wrapped[:, reach + shift : reach + shift + count] for shift in self.shifts]
        return super().forward(torch.cat(views, dim=2))
