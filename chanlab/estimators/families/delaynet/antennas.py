"""The correlation between antennas, estimated in each slot, as modes that fade independently."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor, nn

from chanlab.estimators.families.delaynet.layers import feature, perceptron
from chanlab.estimators.stages.arrays import squared, table
from chanlab.radio.arrays import Real

_LIKELIHOOD_STEPS = 3
# A sample keeps its own form from 1 + this / antennas times the departure that chance gives.
_DEPARTURE = 6.0


@dataclass(frozen=True)
class AntennaModes:
    vectors: Tensor  # orthonormal columns, [slot, antenna, mode]
    powers: Tensor  # of mean 1, [slot, mode]

    def analyse(self, values: Tensor) -> Tensor:
        """[slot, antenna, ...] to [slot, mode, ...]."""
        return _mix(self.vectors.conj().mT, values)

    def synthesise(self, values: Tensor) -> Tensor:
        return _mix(self.vectors, values)

    @property
    def gain(self) -> Tensor:
        """The mean of the powers, weighted by themselves, [slot]: 1 for independent antennas."""
        return self.powers.square().mean(dim=1)

    @property
    def independent(self) -> Tensor:
        """How many independent antennas these are worth, [slot]."""
        return int(self.powers.shape[1]) / self.gain

    def pooled(self, values: Tensor) -> Tensor:
        """The power of [slot, mode, ..., bin], with each mode counted by its own power."""
        weights = self.powers.reshape(*self.powers.shape, *[1] * (values.ndim - 2))
        return (weights * squared(values)).mean(dim=1)


class AntennaCorrelation(nn.Module):
    """The eigenvectors of a sample covariance, and each one's power with learned shrinkage.

    A few paths cannot fix the eigenvectors. So the covariance is made real and Toeplitz, as that
    of TS 38.101-4 is, unless the pilots clearly say otherwise.
    """

    def __init__(self) -> None:
        super().__init__()
        self.shrinkage = perceptron(6, 24, 1)

    def forward(self, spectra: Tensor, occupied: Tensor, freedom: float) -> AntennaModes:
        """The modes of `spectra`, [slot, antenna, part, bin] in unit noise.

        `occupied`, [slot, bin], is near 1 where there is a channel. A bin stands for `freedom`
        independent values.
        """
        occupied = occupied.repeat(1, int(spectra.shape[2]))
        spectra = spectra.flatten(2)
        antennas = int(spectra.shape[1])
        if antennas == 1:
            ones = torch.ones_like(occupied[:, :1])
            return AntennaModes(torch.complex(ones, 0 * ones)[..., None], ones)
        total = squared(spectra).mean(dim=1) + 1
        vectors, kept = _eigenvectors(spectra, occupied / total.sqrt(), total, freedom)

        # The likeliest power of each mode, given that all modes have the spectrum of their mean.
        seen = squared(vectors.conj().mT @ spectra)
        shape = (occupied * total)[:, None] + 1e-6
        powers = torch.ones_like(seen[..., :1])
        for _ in range(_LIKELIHOOD_STEPS):
            gains = shape / (1 + powers * shape)
            information = gains.square().sum(dim=2, keepdim=True)
            excess = (gains.square() / shape * (seen - 1)).sum(dim=2, keepdim=True)
            error = (freedom * information).rsqrt()
            powers = torch.maximum(excess / information, 0.3 * error)

        mean = powers.mean(dim=1, keepdim=True)
        powers, error = powers / mean, error / mean
        count = freedom * occupied.sum(dim=1)[:, None, None]
        shared = [feature(count), powers.square().mean(dim=1, keepdim=True).log(), kept]
        shared.append(0 * mean + float(np.log(antennas / 4)))
        own = [feature(10 * powers), torch.log(error / powers)]
        inputs = torch.cat(own + [each + 0 * powers for each in shared], dim=2)
        powers = (powers * torch.exp(3 * self.shrinkage(inputs)))[..., 0]
        return AntennaModes(vectors, powers / powers.mean(dim=1, keepdim=True))


def _eigenvectors(
    spectra: Tensor, weights: Tensor, total: Tensor, freedom: float
) -> tuple[Tensor, Tensor]:
    """[slot, antenna, mode], and how much of the sample's own form is kept, [slot, 1, 1]."""
    antennas = int(spectra.shape[1])
    energies = weights * total + 1e-9
    count = freedom * energies.sum(dim=1).square() / energies.square().sum(dim=1)
    sample = (spectra * (weights / energies.sum(dim=1, keepdim=True))[:, None]) @ spectra.conj().mT
    smooth = sample.real.flatten(1) @ table(_toeplitz_mean(antennas), weights)
    smooth = smooth.unflatten(1, (antennas, antennas))
    smooth = torch.complex(smooth, 0 * smooth)

    # Where the form is right, what is left of the sample is an error of this size.
    trace = (sample.real * table(np.eye(antennas), weights)).sum(dim=(1, 2))
    expected = (trace.square() - squared(smooth).sum(dim=(1, 2))).clamp(min=1e-9) / count
    departure = squared(sample - smooth).sum(dim=(1, 2)) / expected + 1e-9
    kept = torch.sigmoid(4 * torch.log(departure / (1 + _DEPARTURE / antennas)))[:, None, None]
    return torch.linalg.eigh(smooth + (sample - smooth) * kept)[1], kept


@lru_cache
def _toeplitz_mean(antennas: int) -> Real:
    """Replaces each entry of a flat matrix by the mean of those as far from the diagonal."""
    distance = np.abs(np.subtract.outer(range(antennas), range(antennas))).ravel()
    alike = np.equal.outer(distance, distance)
    return alike / alike.sum(axis=0)


def _mix(matrices: Tensor, values: Tensor) -> Tensor:
    return (matrices @ values.flatten(2)).reshape(-1, *map(int, values.shape[1:]))
