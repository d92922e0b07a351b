"""The `graphnet` family. Each slot of each antenna is one graph."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np
import torch
from pydantic import Field
from torch import Tensor, nn

from chanlab.estimators.families.graphnet.graph import pilot_graphs
from chanlab.estimators.families.graphnet.network import GraphNetwork
from chanlab.estimators.neural import Example, Inputs
from chanlab.estimators.neural.crop import WHOLE, Crop
from chanlab.estimators.neural.refiner import PLAIN_RECIPE, Refiner, RefinerSettings
from chanlab.estimators.space import Choice, FloatRange, IntRange, SearchSpace, Value
from chanlab.radio.arrays import Real
from chanlab.radio.noise import running_mean
from chanlab.radio.observation import Observation
from chanlab.radio.scenario import Scenario

_CURVATURE_GAIN = 3  # brings that feature to about the size of the others


class GraphNetSettings(RefinerSettings):
    learning_rate: float = Field(default=1e-2, gt=0)
    batch_size: int = Field(default=4, ge=1, le=4096)
    crop_subcarriers: int = Field(default=0, ge=0, le=0)  # the noise head pools the whole band
    width: int = Field(default=16, ge=1, le=1024)
    neighbours: int = Field(default=6, ge=1, le=64)  # the nearest pilots that a node has edges from
    root_weight: bool = True  # W1 of equation 5
    noise_loss_weight: float = Field(default=0.03, ge=0)  # of equation 10; the channel's is 1
    # The rest goes beyond the paper.
    residual: bool = True  # the network corrects the first estimate
    curvature: bool = True  # the second difference along frequency, mostly noise, is a feature
    log_noise: bool = True  # the noise head works, and is trained, in decibels
    gate: bool = True  # the noise level and the mean embedding scale the last layer's inputs


class GraphNet(Refiner):
    """GraphSAGE from the pilots to every resource element, with its own noise estimate."""

    name = "graphnet"
    kind = "GNN"
    Settings = GraphNetSettings
    settings: GraphNetSettings
    network: GraphNetwork
    # The network of Table II. That of the text has four neighbours and the root weight.
    paper: ClassVar[Mapping[str, Value]] = {
        **PLAIN_RECIPE,
        "width": 32,
        "neighbours": 3,
        "root_weight": False,
        "noise_loss_weight": 1.0,
        "learning_rate": 1e-3,
        "residual": False,
        "curvature": False,
        "log_noise": False,
        "gate": False,
    }

    @classmethod
    def search_space(cls, scenario: Scenario) -> SearchSpace:
        return {
            "width": Choice((8, 16, 32)),
            "neighbours": IntRange(3, 16, log=True),
            "front_end": Choice(("ls", "lmmse")),
            "learning_rate": FloatRange(1e-3, 3e-2, log=True),
        }

    def build(self) -> GraphNetwork:
        settings = self.settings
        network = GraphNetwork(
            4 if settings.curvature else 2,
            settings.width,
            root_weight=settings.root_weight,
            log_noise=settings.log_noise,
            gate=settings.gate,
        )
        if settings.residual:
            for parameter in network.last.parameters():
                nn.init.zeros_(parameter)
        return network

    def refine(self, inputs: Inputs, crop: Crop) -> Tensor:
        return self._channel_and_noise(inputs, crop)[0]

    def loss(self, example: Example) -> Tensor:
        """Equation 10."""
        channel, noise_var = self._channel_and_noise(example.inputs, example.crop)
        actual = example.inputs.noise_var[:, example.crop.slots, None]
        miss = noise_var - actual
        if self.settings.log_noise:
            miss = (noise_var / actual).log10()
        return example.error(channel) + self.settings.noise_loss_weight * miss.square().mean()

    def estimate_noise(self, observation: Observation) -> Real:
        """The noise head's answer, averaged over the antennas and the slots so far."""
        if self.front_end_name != "ls":  # then the graph's values depend on the noise variance
            return super().estimate_noise(observation)
        # Any variance will do here: it does not reach the head.
        seen = Observation(observation.values, observation.layout, 1.0)
        parts = []
        with torch.no_grad():
            for inputs in self.chunks(seen):
                _, by_antenna = self._channel_and_noise(inputs, WHOLE)
                relative = by_antenna.mean(dim=2).clamp(min=0)
                parts.append(relative.cpu().numpy() * inputs.power)
        return running_mean(np.concatenate(parts))

    def _channel_and_noise(self, inputs: Inputs, crop: Crop) -> tuple[Tensor, Tensor]:
        """The channel, and the noise variance of each graph, [batch, slot, antenna]."""
        start = self.first_estimate(inputs, crop.slots)
        features = self._features(start, inputs.interpolated[:, crop.slots])
        batch, slots, _, *grid = start.shape
        channels = []
        noise_vars = []
        order = []  # of the antennas in those lists
        for graph in pilot_graphs(inputs.layout, self.settings.neighbours, inputs.device):
            own = features if inputs.layout.shares_pilots else features[:, :, graph.antennas]
            nodes = own.flatten(0, 2).flatten(1, 2)  # [graph, node, feature]
            level = inputs.noise_level[:, crop.slots, None].expand(own.shape[:3]).flatten()
            answers = [self.network(nodes[part], level[part], graph) for part in self.pieces(nodes)]
            channel, noise_var = map(torch.cat, zip(*answers, strict=True))
            channels.append(channel.reshape(batch, slots, -1, *grid))
            noise_vars.append(noise_var.reshape(batch, slots, -1))
            order += graph.antennas
        channel = torch.cat(channels, dim=2)
        noise_var = torch.cat(noise_vars, dim=2)
        if order != sorted(order):
            places = np.argsort(order).tolist()
            channel = channel[:, :, places]
            noise_var = noise_var[:, :, places]
        if self.settings.residual:
            channel = channel + start
        return self.scaled(start, channel, inputs, crop.slots), noise_var

    def _features(self, start: Tensor, ls: Tensor) -> Tensor:
        """[batch, slot, antenna, symbol, subcarrier, feature]"""
        if not self.settings.curvature:
            return start
        padded = torch.cat([ls[..., :1, :], ls, ls[..., -1:, :]], dim=-2)
        return torch.cat([start, _CURVATURE_GAIN * padded.diff(n=2, dim=-2)], dim=-1)
