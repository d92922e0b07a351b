"""Families that refine a first estimate as an image: one for each slot and antenna."""

from abc import abstractmethod

import torch
from pydantic import Field
from torch import Tensor

from chanlab.estimators.neural.estimator import NeuralEstimator, NeuralSettings
from chanlab.estimators.neural.inputs import Example, Inputs


class ImageSettings(NeuralSettings):
    batch_size: int = Field(default=4, ge=1, le=4096)
    # A convolution learns the same from a part of the band, in a part of the time.
    crop_subcarriers: int = Field(default=96, ge=2)
    noise_input: bool = True  # the noise level is a third plane; no paper has it

    @property
    def planes(self) -> int:
        return 3 if self.noise_input else 2


class ImageEstimator(NeuralEstimator):
    """The network maps [image, plane, symbol, subcarrier] to [image, 2, symbol, subcarrier]."""

    @abstractmethod
    def first_estimate(self, inputs: Inputs) -> Tensor:
        """[batch, slot, antenna, symbol, subcarrier, 2], in the units of `inputs`."""

    def forward(self, inputs: Inputs) -> Tensor:
        return self._refine(self.first_estimate(inputs), inputs)

    def loss(self, example: Example) -> Tensor:
        inputs, width = example.inputs, self.settings.crop_subcarriers
        spare = max(inputs.layout.subcarriers - width, 0)
        # Clipped, so that the edges of the band, where the first estimate is worst, are seen.
        start = int(torch.randint(-width // 2, spare + width // 2, ()).clamp(0, spare))
        band = slice(start, start + width)
        return example.error(self._refine(self.first_estimate(inputs)[..., band, :], inputs), band)

    def _refine(self, first: Tensor, inputs: Inputs) -> Tensor:
        planes = first
        if self.settings.noise_input:
            level = inputs.noise_level[:, :, None, None, None, None].expand_as(first[..., :1])
            planes = torch.cat([first, level], dim=-1)
        images = planes.flatten(0, 2)
        # The permutation leaves the planes last in memory, where convolutions are fastest.
        refined = [self.network(images[part].permute(0, 3, 1, 2)) for part in self.pieces(images)]
        return torch.cat(refined).permute(0, 2, 3, 1).reshape(first.shape)
