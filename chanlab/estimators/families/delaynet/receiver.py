"""The estimate of one slot, for antennas that share their pilots.

1. Average the pilots into cells, with the timing and the frequency offset off (`centring`), and
   find each cell's noise (`interference`).
2. Predict the delay spectrum s (`spectrum`).
3. Find the antenna modes with their powers p (`antennas`), and the time modes' powers q
   (`doppler`).
4. For each pair of an antenna mode m and a time mode n, with cells y, solve (`wiener`)

       h = A S A^H (A S A^H + N)^-1 y,   S = p[m] q[n] diag(s)

   where A is the DFT from delays to cells, and N is the diagonal of the cells' noise.
5. Go back from the modes to antennas and symbols, and put the offsets back.
6. Predict the error variance (`variance`).
"""

from dataclasses import dataclass

import numpy as np
from torch import Tensor, nn

from chanlab.estimators.families.delaynet.antennas import AntennaCorrelation
from chanlab.estimators.families.delaynet.band import Band, occupancy
from chanlab.estimators.families.delaynet.cells import cells_of
from chanlab.estimators.families.delaynet.centring import centre
from chanlab.estimators.families.delaynet.doppler import DopplerPosterior, time_modes
from chanlab.estimators.families.delaynet.interference import NoiseLevels
from chanlab.estimators.families.delaynet.spectrum import SpectrumNetwork
from chanlab.estimators.families.delaynet.variance import ErrorVariance
from chanlab.estimators.stages.arrays import phasor, table
from chanlab.radio.layout import PilotLayout


@dataclass(frozen=True)
class SlotEstimate:
    """What `DelayReceiver` gives, in the units of its pilots."""

    channel: Tensor  # complex, [slot, antenna, symbol, subcarrier]
    error_var: Tensor  # [slot, 1, symbol, subcarrier]
    noise_levels: tuple[Tensor, ...]  # of each pass, over the given variance, [slot, cell]


class DelayReceiver(nn.Module):
    """The network of `delaynet`. The arguments are those of `DelayNetSettings`."""

    def __init__(self, stages: int, width: int, bins: int, profiles: bool) -> None:
        super().__init__()
        self.bins = bins
        self.noise_levels = NoiseLevels()
        self.rough_antennas = AntennaCorrelation()  # before there is a spectrum
        self.spectrum = SpectrumNetwork(stages, width, bins, profiles)
        self.antennas = AntennaCorrelation()
        self.doppler = DopplerPosterior()
        self.error_variance = ErrorVariance()

    def forward(self, pilots: Tensor, noise_var: Tensor, layout: PilotLayout) -> SlotEstimate:
        """Estimate each slot by itself.

        Args:
            pilots: The LS estimates, complex [slot, antenna, pilot_symbol, pilot].
            noise_var: The noise variance of one of them, [slot].
            layout: Their places, which are the same on every antenna.
        """
        # 1. Cells in unit noise, without the offsets.
        band = Band(cells_of(layout, self.bins), self.bins)
        noise_std = (noise_var / len(band.cells.offsets)).sqrt()[:, None, None, None]
        centred = centre(pilots / noise_std, layout, band, self.noise_levels)

        # 2. The delay spectrum.
        spectra = band.spectra(centred.modes[:, :, 0] * centred.noise.weights[:, None])
        rough_antennas = self.rough_antennas(spectra, occupancy(spectra), band.bin_dof)
        spectrum = self.spectrum(centred, rough_antennas, band, self.noise_levels)

        # 3. The powers of the antenna modes and of the time modes, from the occupied bins.
        weights = spectrum.noise.weights
        occupied = (1 - spectrum.fit.noise_share.detach()).clamp(1e-6, 1 - 1e-6)
        spectra = band.spectra(centred.modes * weights[:, None, None])
        antennas = self.antennas(spectra[:, :, 0], occupied, band.bin_dof)
        by_time_mode = antennas.pooled(antennas.analyse(spectra)).mean(dim=2).detach()
        dof = antennas.independent.detach() * len(band.cells.parts) * band.bin_dof
        time = time_modes(layout.pilot_symbols, layout.symbols)
        doppler = self.doppler(by_time_mode, occupied, dof, time)

        # 4. The Wiener filter of each pair of modes. Powers are [slot, antenna mode, time mode, 1].
        pair_powers = (antennas.powers[:, :, None] * doppler.powers[:, None])[..., None]
        relative_powers = (pair_powers / antennas.gain[:, None, None, None]).detach()
        strong_share = relative_powers.clamp(max=1)
        strong = strong_share * spectrum.strong[:, None, None]
        weak = (1 - strong_share) * spectrum.weak[:, None, None]
        pair_spectra = pair_powers * (strong + weak)
        modes = antennas.analyse(centred.modes)
        modes = band.filter(modes.flatten(1, 2), pair_spectra.flatten(1, 2), weights)
        modes = modes[..., : layout.subcarriers].unflatten(1, (layout.antennas, len(time.analysis)))

        # 5. Back to antennas and symbols, with the offsets and the scale.
        subcarriers = table(np.arange(layout.subcarriers), pair_powers)
        in_frequency = phasor(centred.slope[:, None] * subcarriers)
        modes = antennas.synthesise(modes) * (in_frequency[:, None, None] * noise_std)
        in_time = centred.rotation * doppler.synthesis[:, None]
        channel = in_time @ modes

        # 6. The error variance.
        snr = relative_powers * (occupied / (1 - occupied))[:, None, None]
        error_var = self.error_variance(centred, spectrum, snr, doppler, layout, band)
        return SlotEstimate(channel, error_var[:, None] * noise_std.square(), spectrum.noise.levels)
