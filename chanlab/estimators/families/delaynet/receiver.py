"""The estimate of one slot, for antennas that share their pilots.

1. Average the pilots into cells, with the timing and the frequency offset off (`front`), and find
   each cell's noise (`interference`).
2. Predict the delay spectrum (`spectrum`).
3. Find the modes of the antennas (`antennas`) and of the pilot symbols (`doppler`).
4. Solve for each pair of an antenna mode and a time mode (`wiener`), and put the offsets back.
"""

from dataclasses import dataclass

import numpy as np
from torch import Tensor, nn

from chanlab.estimators.families.delaynet.antennas import AntennaCorrelation
from chanlab.estimators.families.delaynet.band import Band, occupancy
from chanlab.estimators.families.delaynet.cells import cells_of
from chanlab.estimators.families.delaynet.doppler import DopplerPosterior, time_modes
from chanlab.estimators.families.delaynet.front import centre
from chanlab.estimators.families.delaynet.interference import NoiseLevels
from chanlab.estimators.families.delaynet.spectrum import SpectrumNetwork
from chanlab.estimators.families.delaynet.variance import ErrorVariance
from chanlab.estimators.stages.arrays import phasor, table
from chanlab.radio.layout import PilotLayout


@dataclass(frozen=True)
class Answer:
    channel: Tensor  # complex, [slot, antenna, symbol, subcarrier]
    error_var: Tensor  # [slot, 1, symbol, subcarrier]
    noise_levels: tuple[Tensor, ...]  # of each pass, over the given variance, [slot, cell]


class DelayReceiver(nn.Module):
    def __init__(self, stages: int, width: int, bins: int, profiles: bool) -> None:
        super().__init__()
        self.bins = bins
        self.noise_levels = NoiseLevels()
        self.rough_antennas = AntennaCorrelation()
        self.spectrum = SpectrumNetwork(stages, width, bins, profiles)
        self.antennas = AntennaCorrelation()
        self.doppler = DopplerPosterior()
        self.error_variance = ErrorVariance()

    def forward(self, pilots: Tensor, noise_var: Tensor, layout: PilotLayout) -> Answer:
        """`pilots` are complex, [slot, antenna, pilot_symbol, pilot], and `noise_var` is [slot]."""
        band = Band(cells_of(layout, self.bins), self.bins)
        deviation = (noise_var / len(band.cells.offsets)).sqrt()[:, None, None, None]
        slot = centre(pilots / deviation, layout, band, self.noise_levels)

        spectra = band.spectra(slot.modes[:, :, 0] * slot.noise.weights[:, None])
        rough = self.rough_antennas(spectra, occupancy(spectra), band.freedom)
        spectrum = self.spectrum(slot, rough, band, self.noise_levels)

        weights = spectrum.noise.weights
        occupied = (1 - spectrum.fit.noise_share.detach()).clamp(1e-6, 1 - 1e-6)
        spectra = band.spectra(slot.modes * weights[:, None, None])
        antennas = self.antennas(spectra[:, :, 0], occupied, band.freedom)
        by_time_mode = antennas.pooled(antennas.analyse(spectra)).mean(dim=2).detach()
        freedom = antennas.independent.detach() * len(band.cells.parts) * band.freedom
        time = time_modes(layout.pilot_symbols, layout.symbols)
        doppler = self.doppler(by_time_mode, occupied, freedom, time)

        # [slot, antenna mode, time mode, 1]
        gains = (antennas.powers[:, :, None] * doppler.powers[:, None])[..., None]
        strength = (gains / antennas.gain[:, None, None, None]).detach()
        share = strength.clamp(max=1)
        mixed = share * spectrum.strong[:, None, None] + (1 - share) * spectrum.weak[:, None, None]
        modes = antennas.analyse(slot.modes)
        modes = band.filter(modes.flatten(1, 2), (gains * mixed).flatten(1, 2), weights)
        modes = modes[..., : layout.subcarriers].unflatten(1, (layout.antennas, len(time.analysis)))

        in_frequency = phasor(slot.slope[:, None] * table(np.arange(layout.subcarriers), gains))
        modes = antennas.synthesise(modes) * (in_frequency[:, None, None] * deviation)
        in_time = slot.rotation * doppler.synthesis[:, None]

        snr = strength * (occupied / (1 - occupied))[:, None, None]
        error_var = self.error_variance(slot, spectrum, snr, doppler, layout, band)
        return Answer(
            in_time @ modes, error_var[:, None] * deviation.square(), spectrum.noise.levels
        )
