"""From the pilots to cells in unit noise, with the timing and the frequency offset off."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from chanlab.estimators.families.delaynet.band import Band, occupancy
from chanlab.estimators.families.delaynet.cells import Cells, bin_cycles
from chanlab.estimators.families.delaynet.doppler import time_modes
from chanlab.estimators.families.delaynet.interference import CellNoise, NoiseLevels
from chanlab.estimators.stages import offsets
from chanlab.estimators.stages.arrays import phasor, squared, table
from chanlab.estimators.stages.noise import roughness
from chanlab.radio.layout import PilotLayout


@dataclass(frozen=True)
class Centred:
    modes: Tensor  # [slot, antenna, time mode, cell]
    noise: CellNoise
    delays: Tensor  # of each bin from the mean delay, in cycles a cell, [slot, bin]
    slope: Tensor  # that was taken off, in radians a subcarrier, [slot]
    rotation: Tensor  # that was taken off, [slot, 1, symbol, 1]
    turn_unknown: Tensor  # the share of the turn's prior variance that the pilots leave, [slot]


def centre(pilots: Tensor, layout: PilotLayout, band: Band, levels: NoiseLevels) -> Centred:
    """`pilots`, [slot, antenna, pilot_symbol, pilot], are scaled so that a cell has unit noise."""
    cells = band.cells
    slope = offsets.mean_slope(offsets.limited(pilots), layout)
    values, spread = _into_cells(pilots, slope, cells)
    counts = (
        layout.antennas * len(layout.pilot_symbols) * (len(cells.offsets) - 1),
        layout.antennas,
    )
    noise = levels.first(spread, roughness(values.flatten(1, 2)), counts, cells)
    spectra = band.spectra(values * noise.weights[:, None, None]).transpose(2, 3)
    occupied = occupancy(spectra.flatten(1, 2))

    turn, turn_unknown = _turn(spectra.flatten(1, 2), occupied, layout, cells)
    rotation = phasor(turn[:, None] * table(times_of(layout), turn))[:, None, :, None]

    # Averaging a cell weakens a path by its distance from the centre. A weak path counts as much
    # as a strong one, so the centre moves from the mean delay to the middle of the occupied ones.
    cycles = table(bin_cycles(band.bins), slope)
    middle = (occupied.square() * cycles).sum(dim=1) / (occupied.square().sum(dim=1) + 1)
    slope = slope - 2 * np.pi / cells.width * middle
    values = _into_cells(pilots, slope, cells)[0]
    values = values * rotation[:, :, list(layout.pilot_symbols)].conj()

    analysis = time_modes(layout.pilot_symbols, layout.symbols).analysis.astype(complex)
    modes = table(analysis, values) @ values
    return Centred(modes, noise, cycles + middle[:, None], slope, rotation, turn_unknown)


def times_of(layout: PilotLayout) -> np.ndarray:
    """Each symbol's distance from the middle of the pilot symbols."""
    return np.arange(layout.symbols) - np.mean(layout.pilot_symbols)


def _into_cells(pilots: Tensor, slope: Tensor, cells: Cells) -> tuple[Tensor, Tensor]:
    """The mean of each cell, [..., cell], and the variance within it, [slot, cell]."""
    level = phasor(-slope[:, None, None] * table(cells.subcarriers, slope))
    level = level * table(cells.present[:, None], slope)
    members = pilots[..., cells.members] * level[:, None, None]
    mean = members.mean(dim=-1)
    spread = squared(members - mean[..., None]).mean(dim=(1, 2, 4))
    return mean, spread / max(len(cells.offsets) - 1, 1)


def _turn(
    spectra: Tensor, occupied: Tensor, layout: PilotLayout, cells: Cells
) -> tuple[Tensor, Tensor]:
    """As `offsets.turn_of`, from the occupied bins of [slot, row, pilot_symbol, bin]."""
    if len(layout.pilot_symbols) == 1:
        nothing = torch.zeros_like(occupied[:, 0])
        return nothing, nothing + 1
    correlations = offsets.symbol_correlations(spectra * occupied.sqrt()[:, None, None])
    energy = squared(correlations).mean(dim=1).sqrt() * int(spectra.shape[1]) * cells.part_size
    return offsets.turn_of(correlations, 1 / (energy + 1e-6), layout)
