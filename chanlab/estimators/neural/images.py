"""Families that refine a first estimate as an image: one for each slot and antenna."""

import torch
from pydantic import Field
from torch import Tensor

from chanlab.estimators.neural.crop import Crop
from chanlab.estimators.neural.inputs import Inputs
from chanlab.estimators.neural.refiner import Refiner, RefinerSettings


class ImageSettings(RefinerSettings):
    """The settings of an `ImageEstimator`.

    Attributes:
        noise_input: Whether the noise level is a third plane of the image. No paper has it.
    """

    batch_size: int = Field(default=4, ge=1, le=4096)
    crop_subcarriers: int = Field(default=96, ge=0)
    noise_input: bool = True

    @property
    def planes(self) -> int:
        """The planes of an input image: real part, imaginary part and perhaps the noise level."""
        return 3 if self.noise_input else 2


class ImageEstimator(Refiner):
    """A network that refines the first estimate of each slot and antenna as an image.

    A subclass writes `build`. Its network maps [image, plane, symbol, subcarrier] to the refined
    estimate, [image, 2, symbol, subcarrier].
    """

    settings: ImageSettings

    def start(self, inputs: Inputs, crop: Crop) -> Tensor:
        """The crop of the estimate that the images show."""
        return crop.within_slots(self.first_estimate(inputs, crop.slots))

    def refine(self, inputs: Inputs, crop: Crop) -> Tensor:
        first = self.start(inputs, crop)
        planes = first
        if self.settings.noise_input:
            level = inputs.noise_level[:, crop.slots, None, None, None, None]
            planes = torch.cat([first, level.expand_as(first[..., :1])], dim=-1)
        images = planes.flatten(0, 2)
        # The permutation leaves the planes last in memory, where convolutions are fastest.
        parts = [self.network(images[part].permute(0, 3, 1, 2)) for part in self.pieces(images)]
        refined = torch.cat(parts).permute(0, 2, 3, 1).reshape(first.shape)
        return self.scaled(first, refined, inputs, crop.slots)
