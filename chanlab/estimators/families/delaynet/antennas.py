"""The correlation between antennas, estimated in each slot, as modes that fade independently."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor, nn

from chanlab.estimators.families.delaynet.layers import as_complex, broadcast, feature, perceptron
from chanlab.estimators.stages.arrays import squared, table
from chanlab.radio.arrays import Real

_LIKELIHOOD_STEPS = 3
_LEAST_POWER = 0.3  # of a mode, in standard errors of its estimate
# The sample covariance replaces the Toeplitz one where they differ by more than
# 1 + _TOEPLITZ_MARGIN / antennas times what chance gives.
_TOEPLITZ_MARGIN = 6.0


@dataclass(frozen=True)
class AntennaModes:
    """The eigenvectors and eigenvalues of each slot's covariance between the antennas."""

    vectors: Tensor  # orthonormal columns, [slot, antenna, mode]
    powers: Tensor  # of mean 1, [slot, mode]

    def analyse(self, values: Tensor) -> Tensor:
        """[slot, antenna, ...] to [slot, mode, ...]."""
        return _mix(self.vectors.conj().mT, values)

    def synthesise(self, values: Tensor) -> Tensor:
        """[slot, mode, ...] to [slot, antenna, ...]."""
        return _mix(self.vectors, values)

    @property
    def gain(self) -> Tensor:
        """The array gain, [slot]: the mean squared power, which is 1 for independent antennas."""
        return self.powers.square().mean(dim=1)

    @property
    def independent(self) -> Tensor:
        """How many independent antennas these are worth, [slot]."""
        return int(self.powers.shape[1]) / self.gain

    def pooled(self, values: Tensor) -> Tensor:
        """The mean power of [slot, mode, ..., bin] over the modes, each weighted by its own."""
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

    def forward(self, spectra: Tensor, occupied: Tensor, bin_dof: float) -> AntennaModes:
        """The antenna modes of each slot.

        Args:
            spectra: The cells in the delay domain, complex [slot, antenna, part, bin].
            occupied: Near 1 where a bin holds a channel, and near 0 elsewhere, [slot, bin].
            bin_dof: The degrees of freedom of one bin of one part.
        """
        occupied = occupied.repeat(1, int(spectra.shape[2]))
        spectra = spectra.flatten(2)
        antennas = int(spectra.shape[1])
        if antennas == 1:
            ones = torch.ones_like(occupied[:, :1])
            return AntennaModes(as_complex(ones)[..., None], ones)
        bin_power = squared(spectra).mean(dim=1) + 1
        weights = occupied / bin_power.sqrt()
        vectors, sample_share = _eigenvectors(spectra, weights, bin_power, bin_dof)

        periodograms = squared(vectors.conj().mT @ spectra)
        shape = (occupied * bin_power)[:, None] + 1e-6
        powers, errors = _likeliest_powers(periodograms, shape, bin_dof)
        mean = powers.mean(dim=1, keepdim=True)
        powers = powers / mean
        errors = errors / mean

        # A learned factor on each power, from its size, its error and facts of the whole slot.
        dof = bin_dof * occupied.sum(dim=1)[:, None, None]
        of_slot = [
            feature(dof),
            powers.square().mean(dim=1, keepdim=True).log(),
            sample_share,
            broadcast(float(np.log(antennas / 4)), mean),
        ]
        of_mode = [feature(10 * powers), torch.log(errors / powers)]
        inputs = torch.cat(of_mode + [broadcast(each, powers) for each in of_slot], dim=2)
        powers = (powers * torch.exp(3 * self.shrinkage(inputs)))[..., 0]
        return AntennaModes(vectors, powers / powers.mean(dim=1, keepdim=True))


def _eigenvectors(
    spectra: Tensor, weights: Tensor, bin_power: Tensor, bin_dof: float
) -> tuple[Tensor, Tensor]:
    """The eigenvectors, [slot, antenna, mode], of a blend of two covariances.

    One is the sample covariance, with a weight on each bin, and the other its real Toeplitz mean.
    The share of the first, [slot, 1, 1], is returned too.
    """
    antennas = int(spectra.shape[1])
    energies = weights * bin_power + 1e-9
    dof = bin_dof * energies.sum(dim=1).square() / energies.square().sum(dim=1)
    weighted = spectra * (weights / energies.sum(dim=1, keepdim=True))[:, None]
    sample = weighted @ spectra.conj().mT
    toeplitz = sample.real.flatten(1) @ table(_toeplitz_mean(antennas), weights)
    toeplitz = as_complex(toeplitz.unflatten(1, (antennas, antennas)))

    # If the true covariance is Toeplitz, the two differ by a sampling error of this size.
    trace = (sample.real * table(np.eye(antennas), weights)).sum(dim=(1, 2))
    by_chance = (trace.square() - squared(toeplitz).sum(dim=(1, 2))).clamp(min=1e-9) / dof
    distance = squared(sample - toeplitz).sum(dim=(1, 2)) / by_chance + 1e-9
    threshold = 1 + _TOEPLITZ_MARGIN / antennas
    sample_share = torch.sigmoid(4 * torch.log(distance / threshold))[:, None, None]
    _, vectors = torch.linalg.eigh(toeplitz + (sample - toeplitz) * sample_share)
    return vectors, sample_share


def _likeliest_powers(periodograms: Tensor, shape: Tensor, bin_dof: float) -> tuple[Tensor, Tensor]:
    """Each mode's power and its standard error, [slot, mode, 1], by Fisher scoring.

    Mode m's periodogram, [slot, mode, bin], is taken to have the mean 1 + power[m] shape.
    """
    powers = torch.ones_like(periodograms[..., :1])
    for _ in range(_LIKELIHOOD_STEPS):
        gains = shape / (1 + powers * shape)
        information = gains.square().sum(dim=2, keepdim=True)
        excess = (gains.square() / shape * (periodograms - 1)).sum(dim=2, keepdim=True)
        errors = (bin_dof * information).rsqrt()
        powers = torch.maximum(excess / information, _LEAST_POWER * errors)
    return powers, errors


@lru_cache
def _toeplitz_mean(antennas: int) -> Real:
    """Replaces each entry of a flat matrix by the mean of those as far from the diagonal."""
    distance = np.abs(np.subtract.outer(range(antennas), range(antennas))).ravel()
    alike = np.equal.outer(distance, distance)
    return alike / alike.sum(axis=0)


def _mix(matrices: Tensor, values: Tensor) -> Tensor:
    return (matrices @ values.flatten(2)).reshape(-1, *map(int, values.shape[1:]))
