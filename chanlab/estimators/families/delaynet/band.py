"""The transforms and solves of `wiener`, over all parts of a band. Cells are in unit noise."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from chanlab.estimators.families.delaynet import wiener
from chanlab.estimators.families.delaynet.cells import Cells, within_cell
from chanlab.estimators.stages.arrays import squared, table
from chanlab.radio.arrays import Real

# The share of a periodogram's independent values that its taper leaves.
_TAPERED_DOF_SHARE = 0.7
# A bin counts as occupied from so many standard errors above the noise.
_DETECTION_ERRORS = 2.5


@dataclass(frozen=True)
class Fit:
    """How well a spectrum explains the cells y, in the notation of `wiener`."""

    bins: Tensor  # A^H C^-1 y, of unit power where the spectrum is right, [slot, row, part, bin]
    noise_share: Tensor  # a^H C^-1 a over its value with no channel: 1 / (1 + SNR), [slot, bin]
    residual: Tensor  # each cell's squared distance from what the others predict, [slot, cell]
    posterior_var: Tensor  # of the channel in each cell, [slot, cell]


@dataclass(frozen=True)
class Band:
    """The cells of one layout, and the number of delay bins that they are transformed to."""

    cells: Cells
    bins: int

    @property
    def bin_dof(self) -> float:
        """The number of independent values that one bin of one part stands for."""
        return _TAPERED_DOF_SHARE * self.cells.part_size / self.bins

    def spectra(self, values: Tensor, tapered: bool = True) -> Tensor:
        """Each part in the delay domain: [..., cell] to [..., part, bin], still in unit noise."""
        size = self.cells.part_size
        window = taper(size) if tapered else np.full(size, size**-0.5)
        parts = torch.stack([values[..., part.cells] for part in self.cells.parts], dim=-2)
        return wiener.to_delay(parts * table(window, values), self.bins)

    def fit(self, values: Tensor, spectrum: Tensor, weights: Tensor) -> Fit:
        """Solve each part under one spectrum.

        Args:
            values: The cells, complex [slot, row, cell].
            spectrum: The power in each bin, the same for all rows, [slot, bin].
            weights: One over each cell's noise standard deviation, [slot, cell].
        """
        parts = self.cells.parts
        found = [wiener.whiten(values[..., p.cells], spectrum, weights[:, p.cells]) for p in parts]
        by_bin = torch.stack([each.by_bin for each in found]).mean(dim=0).clamp(min=1e-6)
        bins = torch.stack([each.bins for each in found], dim=2) * by_bin.rsqrt()[:, None, None]
        precision = weights.square() + 1e-9
        noise_share = by_bin / (precision.mean(dim=1, keepdim=True) * self.cells.part_size)

        # A cell's leave-one-out residual holds its noise and the error of its prediction.
        kept = list(zip(found, (part.kept for part in parts), strict=True))
        by_cell = torch.cat([each.by_cell[:, own] for each, own in kept], dim=1).detach() + 1e-9
        solved = torch.cat([each.cells[..., own] for each, own in kept], dim=2).detach()
        power = spectrum.detach().sum(dim=1, keepdim=True)
        predicted_var = torch.minimum((1 / by_cell - 1 / precision).clamp(min=1e-3), power)
        residual = squared(solved).mean(dim=1) / (by_cell.square() * (1 + predicted_var))
        posterior_var = predicted_var / (1 + predicted_var * precision)
        return Fit(bins, noise_share, residual, posterior_var)

    def filter(self, values: Tensor, spectra: Tensor, weights: Tensor) -> Tensor:
        """The Wiener estimate at every subcarrier, complex [slot, mode, subcarrier].

        Args:
            values: The cells, complex [slot, mode, cell].
            spectra: Each mode's power in each bin, [slot, mode, bin].
            weights: One over each cell's noise standard deviation, [slot, cell].
        """
        cells = self.cells
        steering = table(within_cell(cells.width, tuple(cells.offsets), self.bins), values)
        pieces = []
        for part in cells.parts:
            paths = wiener.paths(values[..., part.cells], spectra, weights[:, part.cells])
            by_place = wiener.to_cells(paths[:, :, None] * steering, cells.part_size)
            pieces.append(by_place[..., part.kept].mT.flatten(2))
        return torch.cat(pieces, dim=2)


def taper(cells: int) -> Real:
    """Half a sine, of unit energy."""
    window = np.sin(np.pi * np.arange(1, cells + 1) / (cells + 1))
    return window / np.linalg.norm(window)


def occupancy(spectra: Tensor) -> Tensor:
    """[slot, bin]: near 1 where [slot, row, part, bin] stands out of the noise, else near 0."""
    count = int(spectra.shape[1]) * int(spectra.shape[2])
    power = squared(spectra).mean(dim=(1, 2))
    return (1 - (1 + _DETECTION_ERRORS / count**0.5) / (power + 1e-6)).clamp(min=1e-3)
