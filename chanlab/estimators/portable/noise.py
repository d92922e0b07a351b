"""`radio.noise` as tensor operations. Pilots have the axes of `scale.Computation`."""

import numpy as np
import torch
from torch import Tensor

from chanlab.estimators.portable.split import Split, constant
from chanlab.radio import noise as original
from chanlab.radio.layout import PilotLayout


def running_mean(per_slot: Tensor) -> Tensor:
    """Over the second axis."""
    counts = np.arange(1, int(per_slot.shape[1]) + 1).reshape(-1, *[1] * (per_slot.ndim - 2))
    return per_slot.cumsum(dim=1) / constant(counts)


def rough_noise_var(pilots: Split, layout: PilotLayout) -> Tensor:
    antennas, piece, basis = original._pieces(layout)[0]
    quiet = pilots[:, :, antennas, ..., piece] @ Split.of(basis)
    return running_mean(quiet.squared().flatten(2).mean(dim=2))


def fit_noise_var(pilots: Split, energies: Tensor, prior: np.ndarray) -> Tensor:
    """`energies` are [batch, slot, mode]; modes whose `prior` is zero are left out."""
    each = pilots.squared().flatten(2)
    count, total = int(each.shape[2]), running_mean(each.sum(dim=2, keepdim=True))
    energies = running_mean(energies[:, :, torch.tensor(np.flatnonzero(prior))])
    shape = constant(prior[prior > 0])
    empty, least = count - len(shape), 1e-7 * total / count + 1e-12

    def summed(terms: Tensor) -> Tensor:
        return terms.sum(dim=2, keepdim=True)

    outside = (total - summed(energies)).clamp(min=0) * float(empty > 0)
    noise_var, power = 0.1 * total / count + least, total / shape.sum() + least
    for _ in range(original._LIKELIHOOD_STEPS):
        inverse = 1 / (power * shape + noise_var)
        seen = energies * inverse * inverse
        power = torch.maximum(power * summed(seen * shape) / summed(inverse * shape), least)
        ratio = (summed(seen) + outside / noise_var**2) / (summed(inverse) + empty / noise_var)
        noise_var = torch.maximum(noise_var * ratio, least)
    return noise_var[..., 0]
