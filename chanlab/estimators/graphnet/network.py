"""Algorithm 2 of the paper: three GraphSAGE layers, and a noise head on the second.

Features are [node, graph, feature]: all graphs of a batch have the same edges, so one sparse
product aggregates them all.
"""

import torch
from torch import Tensor, nn
from torch_geometric.nn import SAGEConv

from chanlab.estimators.graphnet.graph import Graph

_FLOOR = 1e-2  # keeps the logarithm of a silent feature finite


class PilotSage(SAGEConv):
    """Equation 5 with the mean as aggregator: W1 x_i + W2 mean_j(x_j) + b.

    The mean commutes with W2, so W2 is applied first, to the few nodes that are pilots.
    """

    def __init__(self, inputs: int, outputs: int, root_weight: bool) -> None:
        super().__init__(inputs, outputs, aggr="sum", root_weight=root_weight)
        nn.init.zeros_(self.lin_l.bias)

    def forward(self, features: Tensor, graph: Graph) -> Tensor:
        sent = self.lin_l(features.index_select(0, graph.pilots))
        heard = self.propagate(graph.adjacency, x=(sent.flatten(1), None), size=None)
        heard = heard.unflatten(1, sent.shape[1:])
        return self.lin_r(features).add_(heard) if self.root_weight else heard


class GraphNetwork(nn.Module):
    def __init__(
        self, features: int, width: int, *, root_weight: bool, log_noise: bool, gate: bool
    ) -> None:
        super().__init__()
        self.first = PilotSage(features, width, root_weight)
        self.second = PilotSage(width, width, root_weight)
        self.last = PilotSage(width, 2, root_weight)
        self.noise_head = _mlp(width, width, 1)
        self.gate = _mlp(width + 1, 2 * width, width) if gate else None
        self.log_noise = log_noise

    def embed(self, features: Tensor, graph: Graph) -> tuple[Tensor, Tensor]:
        """Equations 5, 6 and 8: each node's embedding, and their mean, [graph, width]."""
        hidden = self.second(self.first(features, graph).relu_(), graph).relu_()
        pooled = hidden.mean(dim=0)
        return hidden, (pooled + _FLOOR).log() + 2 if self.log_noise else pooled

    def noise_var(self, pooled: Tensor) -> Tensor:
        """[graph]"""
        output = self.noise_head(pooled)[:, 0]
        return torch.pow(10.0, output - 1) if self.log_noise else output

    def channel(self, hidden: Tensor, pooled: Tensor, noise_level: Tensor, graph: Graph) -> Tensor:
        """Equation 7, [node, graph, 2]. The noise enters only here, out of the head's sight."""
        if self.gate is not None:
            hidden = hidden * (1 + self.gate(torch.cat([pooled, noise_level[:, None]], dim=1)))
        return self.last(hidden, graph)


def _mlp(inputs: int, hidden: int, outputs: int) -> nn.Module:
    return nn.Sequential(nn.Linear(inputs, hidden), nn.ReLU(), nn.Linear(hidden, outputs))
