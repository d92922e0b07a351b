"""Small layers. Each learned part starts as a correction of zero to a rule that needs no fit."""

import torch
from torch import Tensor, nn


def feature(power: Tensor) -> Tensor:
    """A power as an input of about unit size."""
    return torch.log(power + 1e-3) / 3


def broadcast(value: Tensor | float, like: Tensor) -> Tensor:
    """`value` in the shape of `like`. It reads no size, so an exported graph takes any batch."""
    return 0 * like + value


def as_complex(real: Tensor) -> Tensor:
    """A real tensor as a complex one, in a form that the export can trace."""
    return torch.complex(real, 0 * real)


def perceptron(inputs: int, width: int, outputs: int) -> nn.Sequential:
    """An MLP with one hidden layer, whose output is zero until it is trained."""
    return nn.Sequential(nn.Linear(inputs, width), nn.SiLU(), zeroed(nn.Linear(width, outputs)))


def zeroed(layer: nn.Linear) -> nn.Linear:
    """The same layer, with its weights and bias set to zero."""
    nn.init.zeros_(layer.weight)
    nn.init.zeros_(layer.bias)
    return layer


class CircularConvolution(nn.Linear):
    """Over the positions of [slot, position, feature], with a tap at each of `shifts`."""

    def __init__(self, inputs: int, outputs: int, shifts: tuple[int, ...]) -> None:
        super().__init__(inputs * len(shifts), outputs)
        self.shifts = shifts

    def forward(self, values: Tensor) -> Tensor:
        reach = max(self.shifts)
        count = int(values.shape[1])
        wrapped = torch.cat([values[:, count - reach :], values, values[:, :reach]], dim=1)
        taps = [wrapped[:, reach + shift : reach + shift + count] for shift in self.shifts]
        return super().forward(torch.cat(taps, dim=2))
