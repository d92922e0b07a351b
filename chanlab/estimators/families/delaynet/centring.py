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
from chanlab.radio.arrays import Real
from chanlab.radio.layout import PilotLayout


@dataclass(frozen=True)
class Centred:
    """The cells of a slot, centred in delay and in Doppler, and the offsets that were removed."""

    modes: Tensor  # [slot, antenna, time mode, cell]
    noise: CellNoise
    delays: Tensor  # of each bin from the mean delay, in cycles a cell, [slot, bin]
    slope: Tensor  # of the timing offset, in radians a subcarrier, [slot]
    rotation: Tensor  # the frequency offset's phasor at each symbol, [slot, 1, symbol, 1]
    turn_uncertainty: Tensor  # the posterior variance of the turn over its prior one, [slot]


def centre(pilots: Tensor, layout: PilotLayout, band: Band, noise_levels: NoiseLevels) -> Centred:
    """Estimate and remove both offsets, and average the pilots into cells.

    Args:
        pilots: Complex [slot, antenna, pilot_symbol, pilot], scaled so that a cell has unit noise.
        layout: Their places.
        band: Their cells.
        noise_levels: Weights each cell, so that an interferer does not move the offsets.
    """
    cells = band.cells
    slope = offsets.mean_slope(offsets.limited(pilots), layout)
    values, within_var = _into_cells(pilots, slope, cells)

    # There is no filter yet, so a cell's residual is its distance from the nearer neighbour.
    residual = roughness(values.flatten(1, 2))
    unknown_noise = CellNoise(
        within_var=within_var,
        within_dof=layout.antennas * len(layout.pilot_symbols) * (len(cells.offsets) - 1),
        residual_dof=layout.antennas,
        present=table(cells.present, within_var),
    )
    noise = noise_levels(unknown_noise, residual)
    spectra = band.spectra(values * noise.weights[:, None, None]).transpose(2, 3)
    occupied = occupancy(spectra.flatten(1, 2))

    turn, turn_uncertainty = _turn(spectra.flatten(1, 2), occupied, layout, cells)
    rotation = phasor(turn[:, None] * table(symbol_times(layout), turn))[:, None, :, None]

    # Averaging a cell weakens a path by its distance from the centre. A weak path counts as much
    # as a strong one, so the centre moves from the mean delay to the middle of the occupied ones.
    cycles = table(bin_cycles(band.bins), slope)
    middle = (occupied.square() * cycles).sum(dim=1) / (occupied.square().sum(dim=1) + 1)
    slope = slope - 2 * np.pi / cells.width * middle
    values, _ = _into_cells(pilots, slope, cells)
    values = values * rotation[:, :, list(layout.pilot_symbols)].conj()

    analysis = time_modes(layout.pilot_symbols, layout.symbols).analysis.astype(complex)
    modes = table(analysis, values) @ values
    return Centred(modes, noise, cycles + middle[:, None], slope, rotation, turn_uncertainty)


def symbol_times(layout: PilotLayout) -> Real:
    """Each symbol's distance from the middle of the pilot symbols, in symbols."""
    return np.arange(layout.symbols) - np.mean(layout.pilot_symbols)


def _into_cells(pilots: Tensor, slope: Tensor, cells: Cells) -> tuple[Tensor, Tensor]:
    """With the slope off: each cell's mean, [..., cell], and that mean's variance, [slot, cell]."""
    derotation = phasor(-slope[:, None, None] * table(cells.subcarriers, slope))
    derotation = derotation * table(cells.present[:, None], slope)
    members = pilots[..., cells.members] * derotation[:, None, None]
    mean = members.mean(dim=-1)
    scatter = squared(members - mean[..., None]).mean(dim=(1, 2, 4))
    return mean, scatter / max(len(cells.offsets) - 1, 1)


def _turn(
    spectra: Tensor, occupied: Tensor, layout: PilotLayout, cells: Cells
) -> tuple[Tensor, Tensor]:
    """The turn and its uncertainty, from the occupied bins of [slot, row, pilot_symbol, bin]."""
    if len(layout.pilot_symbols) == 1:
        zeros = torch.zeros_like(occupied[:, 0])
        return zeros, zeros + 1
    correlations = offsets.symbol_correlations(spectra * occupied.sqrt()[:, None, None])
    energy = squared(correlations).mean(dim=1).sqrt() * int(spectra.shape[1]) * cells.part_size
    return offsets.turn_of(correlations, 1 / (energy + 1e-6), layout)
