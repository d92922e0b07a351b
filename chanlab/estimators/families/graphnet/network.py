"""Algorithm 2 of the paper: three GraphSAGE layers, and a noise head on the second.

In the layers, features are [node, graph, feature]: all graphs of a batch have the same edges,
so one sparse product aggregates them all.
"""

import torch
from torch import Tensor, nn
from torch_geometric.nn import SAGEConv

from chanlab.estimators.families.graphnet.graph import Graph

_FLOOR = 1e-2  # keeps the logarithm of a silent feature finite
# With `log_noise`, these put the noise head's inputs and its output near zero.
_LOG_FEATURE_OFFSET = 2
_LOG_NOISE_OFFSET = -1


class PilotSage(SAGEConv):
    """Equation 5 with the mean as aggregator: W1 x_i + W2 mean_j(x_j) + b.

    The mean commutes with W2, so W2 is applied first, to the few nodes that are pilots.
    """

    def __init__(self, inputs: int, outputs: int, root_weight: bool) -> None:
        super().__init__(inputs, outputs, aggr="sum", root_weight=root_weight)
        nn.init.zeros_(self.lin_l.bias)

    def forward(self, features: Tensor, graph: Graph) -> Tensor:
        """[node, graph, input feature] to [node, graph, output feature]."""
        messages = self.lin_l(features.index_select(0, graph.pilots))
        if graph.adjacency is None or torch.onnx.is_in_onnx_export():  # ONNX has no sparse product
            aggregated = messages[graph.neighbours].mean(dim=1)
        else:
            aggregated = self.propagate(graph.adjacency, x=(messages.flatten(1), None), size=None)
            aggregated = aggregated.unflatten(1, messages.shape[1:])
        if not self.root_weight:
            return aggregated
        return self.lin_r(features).add_(aggregated)


class GraphNetwork(nn.Module):
    """From `features` on each node, through two hidden layers of `width`, to channel and noise.

    The options are those of `GraphNetSettings`.
    """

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

    def forward(self, features: Tensor, noise_level: Tensor, graph: Graph) -> tuple[Tensor, Tensor]:
        """[graph, node, feature] to the channel, [graph, node, 2], and the noise variance."""
        hidden = self.first(features.transpose(0, 1).contiguous(), graph).relu_()  # equation 5
        hidden = self.second(hidden, graph).relu_()  # equation 6
        pooled = hidden.mean(dim=0)  # equation 8
        if self.log_noise:
            pooled = (pooled + _FLOOR).log() + _LOG_FEATURE_OFFSET
            noise_var = torch.pow(10.0, self.noise_head(pooled) + _LOG_NOISE_OFFSET)
        else:
            noise_var = self.noise_head(pooled)
        if self.gate is not None:  # the given noise level enters only here, after the noise head
            hidden = hidden * (1 + self.gate(torch.cat([pooled, noise_level[:, None]], dim=1)))
        return self.last(hidden, graph).transpose(0, 1), noise_var[:, 0]


def _mlp(inputs: int, hidden: int, outputs: int) -> nn.Module:
    return nn.Sequential(nn.Linear(inputs, hidden), nn.ReLU(), nn.Linear(hidden, outputs))
