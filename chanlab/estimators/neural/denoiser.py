"""The base class of networks that clean the pilots, and leave the rest to linear interpolation."""

import math
from abc import abstractmethod
from dataclasses import dataclass

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from chanlab.estimators.interpolation import linear_interpolation
from chanlab.estimators.neural.crop import Crop
from chanlab.estimators.neural.inputs import Inputs
from chanlab.estimators.neural.refiner import Refiner, RefinerSettings
from chanlab.radio.arrays import Index
from chanlab.radio.layout import PilotLayout

# Wider allocations are cut into equal bands, which bounds every matrix over frequency.
_BAND_PILOTS = 144


class DenoiserSettings(RefinerSettings):
    """Each pilot is denoised from all the others, so a step takes the whole band."""

    crop_subcarriers: int = Field(default=0, ge=0, le=0)


@dataclass(frozen=True)
class Band:
    """Pilots that are denoised together, [batch, slot, antenna, pilot_symbol, pilot, 2]."""

    pilots: Tensor
    first: Tensor  # the front end's estimate of them; from `ls`, the pilots themselves
    noise_var: Tensor  # [batch, slot]
    subcarriers: Index  # of the first antenna's pilots


class PilotDenoiser(Refiner):
    """A network that denoises the pilots. One model takes any RB count.

    A subclass writes `build` and `denoise`. What `denoise` changes at the pilots is interpolated
    linearly, and added to the front end's estimate.
    """

    settings: DenoiserSettings

    @abstractmethod
    def denoise(self, band: Band, inputs: Inputs) -> Tensor:
        """The channel at the band's pilots, in the shape of `band.pilots`."""

    def refine(self, inputs: Inputs, crop: Crop) -> Tensor:
        layout = inputs.layout
        antennas = np.arange(layout.antennas) if crop.antennas is None else np.array(crop.antennas)
        pilots = crop.of(inputs.pilots)
        if self.front_end_name == "ls":
            denoised = self._denoise_bands(pilots, pilots, inputs, crop)
            return _interpolate(denoised, inputs, antennas)
        grid = crop.within_slots(self.first_estimate(inputs, crop.slots))
        pilot_symbols = grid[:, :, :, list(layout.pilot_symbols)]
        first = _take(pilot_symbols, layout.pilot_index[antennas, None])
        change = self._denoise_bands(pilots, first, inputs, crop) - first
        return grid + _interpolate(change, inputs, antennas)

    def unsupported_layout(self, layout: PilotLayout) -> str | None:
        if layout.array_shape != self.scenario.layout().array_shape:
            return "it takes only the array that it was trained on"
        return super().unsupported_layout(layout)

    def _denoise_bands(self, pilots: Tensor, first: Tensor, inputs: Inputs, crop: Crop) -> Tensor:
        subcarriers = inputs.layout.pilot_index[0]
        noise_var = inputs.noise_var[:, crop.slots]
        band_count = math.ceil(len(subcarriers) / _BAND_PILOTS)
        edges = np.linspace(0, len(subcarriers), band_count + 1).astype(int).tolist()
        bands = [
            Band(pilots[..., part, :], first[..., part, :], noise_var, subcarriers[part])
            for part in map(slice, edges, edges[1:])
        ]
        denoised = torch.cat([self.denoise(band, inputs) for band in bands], dim=-2)
        return self.scaled(first, denoised, inputs, crop.slots)


def _take(values: Tensor, index: Index) -> Tensor:
    """The places `index`, [antenna, 1, place], of [batch, slot, antenna, symbol, subcarrier, 2]."""
    shape = (*values.shape[:-2], index.shape[-1], 2)
    return values.gather(-2, torch.tensor(index[..., None], device=values.device).expand(shape))


def _interpolate(pilots: Tensor, inputs: Inputs, antennas: Index) -> Tensor:
    """Applies the weights of `linear_interpolation` to real pairs, on some of the antennas."""
    layout = inputs.layout
    line = linear_interpolation(layout)
    if pilots.shape[-2] < layout.subcarriers:
        left = _take(pilots, line.left[antennas, None])
        right = _take(pilots, line.right[antennas, None])
        pilots = left + inputs.tensor(line.right_weight[antennas, None, :, None]) * (right - left)
    if pilots.shape[-3] < layout.symbols:
        pilots = (inputs.tensor(line.in_time) @ pilots.flatten(-2)).unflatten(-1, (-1, 2))
    return pilots
