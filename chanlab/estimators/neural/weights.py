"""A network and its optimiser as plain arrays, and back."""

import torch
from torch import nn
from torch.optim import Optimizer

from chanlab.estimators.base import Tensors


def weights_of(network: nn.Module) -> Tensors:
    """A copy of the network's weights and buffers, by their names in its `state_dict`."""
    return {name: tensor.cpu().numpy().copy() for name, tensor in network.state_dict().items()}


def load_weights(network: nn.Module, weights: Tensors) -> None:
    """The inverse of `weights_of`. Raises `RuntimeError` where a name or a shape differs."""
    network.load_state_dict({name: torch.tensor(array) for name, array in weights.items()})


def moments_of(optimiser: Optimizer) -> Tensors:
    """The optimiser's state, by `PARAMETER INDEX/NAME`. The arrays may share its memory."""
    return {
        f"{index}/{name}": tensor.cpu().numpy()
        for index, state in optimiser.state_dict()["state"].items()
        for name, tensor in state.items()
    }


def load_moments(optimiser: Optimizer, moments: Tensors) -> None:
    """The inverse of `moments_of`."""
    parameters = optimiser.param_groups[0]["params"]
    states: dict[int, dict[str, torch.Tensor]] = {}
    for key, array in moments.items():
        index, _, name = key.partition("/")
        tensor = torch.tensor(array)
        if name != "step":  # the fused step needs a moment laid out in memory as its parameter is
            tensor = torch.empty_like(parameters[int(index)]).copy_(tensor)
        states.setdefault(int(index), {})[name] = tensor
    optimiser.load_state_dict(optimiser.state_dict() | {"state": states})
