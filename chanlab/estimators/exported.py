"""`Estimator.estimate` as tensor operations: the scale, the stages, and the family's own graph."""

from functools import cache

import torch
from torch import Tensor, nn

from chanlab.estimators.base import AnyEstimator, stages_of
from chanlab.estimators.forms import Graph
from chanlab.estimators.real_tensors.split import Split, constant
from chanlab.estimators.scale import NOISE_RANGE
from chanlab.radio.arrays import expand, squared
from chanlab.radio.interpolation import between
from chanlab.radio.layout import PilotLayout


class ExportedModel(nn.Module):
    """A fitted model as the torch module that is traced, for one layout and number of slots."""

    def __init__(self, estimator: AnyEstimator, layout: PilotLayout, slots: int) -> None:
        super().__init__()
        # The tracer takes a network's weights only from the submodules of what it traces.
        self.network = getattr(estimator, "network", None)
        self._layout = layout
        self._graph = whole_graph(estimator, layout, slots)
        self.eval()

    def forward(self, pilots: Tensor, noise_var: Tensor) -> tuple[Tensor, Tensor]:
        """As a `Graph`, but complex values have a last axis of (real, imaginary)."""
        values = _gaps_filled(Split.from_parts(pilots), self._layout)
        channel, error_var = self._graph(values, noise_var)
        return channel.to_parts(), error_var


PortableModel = ExportedModel  # its name in earlier releases


def whole_graph(estimator: AnyEstimator, layout: PilotLayout, slots: int) -> Graph:
    """The model inside its stages, for pilots of any scale."""
    stages = stages_of(estimator)
    graph_for = cache(lambda band: estimator.exported_graph(band, slots))

    def family(pilots: Split, noise_var: Tensor, band: PilotLayout) -> tuple[Split, Tensor]:
        return graph_for(band)(_gaps_filled(pilots, band), noise_var)

    def estimate(pilots: Split, noise_var: Tensor) -> tuple[Split, Tensor]:
        by_slot = pilot_power(pilots)
        first_not_silent = by_slot.sign().argmax(dim=1, keepdim=True)
        power = by_slot.gather(1, first_not_silent)
        divisor = torch.where(power > 0, power, 1.0)
        pilots = pilots / expand(divisor.sqrt(), 5)
        noise_var = (noise_var / divisor).clamp(*NOISE_RANGE)

        found = stages.run(family, pilots, noise_var, layout)
        channel = found.channel * expand(power.sqrt(), 5)
        if layout.unused_subcarriers:
            channel = channel * constant(layout.used)
        return channel, found.error_var * expand(power, 5)

    return estimate


def pilot_power(pilots: Split) -> Tensor:
    """The mean power of each slot's pilots, [batch, slot]."""
    # In two steps, since one long sum in single precision loses digits.
    return squared(pilots).mean(dim=4).mean(dim=(2, 3))


def _gaps_filled(pilots: Split, layout: PilotLayout) -> Split:
    """What an `Observation` does with scattered pilots."""
    return between(pilots, *layout.gap_neighbours) if layout.scattered else pilots
