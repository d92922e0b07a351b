"""The base class of networks that clean the pilots, and leave the rest to linear interpolation."""

from abc import abstractmethod

import numpy as np
import torch
from torch import Tensor

from chanlab.estimators.interpolation import linear_interpolation
from chanlab.estimators.neural.estimator import NeuralEstimator
from chanlab.estimators.neural.inputs import Inputs
from chanlab.radio.arrays import Index
from chanlab.radio.layout import PilotLayout

# Wider allocations are cut into equal bands, which bounds every matrix over frequency.
_BAND_PILOTS = 144


class PilotDenoiser(NeuralEstimator):
    """Write `build` and `denoise`. One model takes any RB count."""

    @abstractmethod
    def denoise(self, pilots: Tensor, subcarriers: Index, inputs: Inputs) -> Tensor:
        """One band, [batch, slot, antenna, pilot_symbol, pilot, 2], to the same shape.

        `subcarriers` are those of the first antenna's pilots in this band.
        """

    def forward(self, inputs: Inputs) -> Tensor:
        return self.channel(inputs, np.arange(inputs.layout.antennas))

    def channel(self, inputs: Inputs, antennas: Index) -> Tensor:
        """As `forward`, from and for some antennas alone."""
        pilots, subcarriers = inputs.pilots, inputs.layout.pilot_index[0]
        if len(antennas) < inputs.layout.antennas:
            pilots = pilots[:, :, antennas.tolist()]
        count = len(subcarriers)
        edges = np.linspace(0, count, -(-count // _BAND_PILOTS) + 1).astype(int).tolist()
        bands = map(slice, edges, edges[1:])
        clean = [self.denoise(pilots[..., band, :], subcarriers[band], inputs) for band in bands]
        return _interpolate(torch.cat(clean, dim=-2), inputs, antennas)

    def unsupported_layout(self, layout: PilotLayout) -> str | None:
        if layout.array_shape != self.scenario.layout().array_shape:
            return "it takes only the array that it was trained on"
        return None


def _interpolate(pilots: Tensor, inputs: Inputs, antennas: Index) -> Tensor:
    """`estimators.interpolation`, with gradients."""
    layout, line = inputs.layout, linear_interpolation(inputs.layout)
    if pilots.shape[-2] < layout.subcarriers:
        shape = (*pilots.shape[:-2], layout.subcarriers, 2)
        left, right = (
            pilots.gather(-2, torch.tensor(index, device=pilots.device).expand(shape))
            for index in (line.left[antennas, None, :, None], line.right[antennas, None, :, None])
        )
        pilots = left + inputs.tensor(line.right_weight[antennas, None, :, None]) * (right - left)
    if pilots.shape[-3] < layout.symbols:
        pilots = (inputs.tensor(line.in_time) @ pilots.flatten(-2)).unflatten(-1, (-1, 2))
    return pilots
