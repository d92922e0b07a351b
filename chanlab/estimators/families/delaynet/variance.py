"""The error variance: the noise that the filter lets through, and what no pilot can show.

Both terms follow from the spectra that were assumed. A learned factor on each adds the cost of
having estimated those spectra from the same pilots.
"""

import numpy as np
import torch
from torch import Tensor, nn

from chanlab.estimators.families.delaynet.band import Band
from chanlab.estimators.families.delaynet.doppler import Doppler
from chanlab.estimators.families.delaynet.front import Centred, times_of
from chanlab.estimators.families.delaynet.layers import feature, perceptron
from chanlab.estimators.families.delaynet.spectrum import CONDITIONS, Spectrum
from chanlab.estimators.stages.arrays import squared, table
from chanlab.radio.layout import PilotLayout

# A path that is too weak to be found costs about this many values of noise, in all.
_UNDETECTED = 0.3


class ErrorVariance(nn.Module):
    turn_var: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.factors = perceptron(CONDITIONS + 3, 16, 2)
        # Of a turn that the pilots cannot show, in square radians a symbol. Set from the data.
        self.register_buffer("turn_var", torch.zeros(()))

    def forward(
        self,
        slot: Centred,
        spectrum: Spectrum,
        snr: Tensor,
        doppler: Doppler,
        layout: PilotLayout,
        band: Band,
    ) -> Tensor:
        """[slot, symbol, subcarrier] in a cell's noise, for each mode's `snr` in each bin,
        [slot, antenna mode, time mode, bin].
        """
        undetected = _UNDETECTED / (layout.antennas * band.cells.part_size)
        by_mode = (snr / (1 + snr)).mean(dim=(1, 3)) + undetected * doppler.powers**0.25
        passed = (doppler.synthesis.square() @ by_mode[..., None])[..., 0].detach()

        symbols = len(layout.pilot_symbols)
        weighted = squared(slot.modes[:, :, 0]) * spectrum.noise.weights.square()[:, None]
        power = (weighted.mean(dim=(1, 2)) - 1).clamp(min=0.1)[:, None] / symbols
        drift = self.turn_var * slot.turn_unknown[:, None] * table(times_of(layout) ** 2, power)
        unseen = power * (doppler.unseen + drift.clamp(max=2))

        sizes = [feature(10 * each.detach().mean(dim=1, keepdim=True)) for each in (passed, unseen)]
        inputs = torch.cat([spectrum.conditions.detach(), *sizes, 0 * power + symbols / 2], dim=1)
        factors = torch.exp(2 * self.factors(inputs))

        # More is unknown at the edges of the band, and under an interferer. The terms above hold
        # for the cells that it spares, so those set the scale.
        posterior_var = spectrum.fit.posterior_var
        spared = spectrum.noise.weights.square()
        usual = (spared * posterior_var).sum(dim=1, keepdim=True) / spared.sum(dim=1, keepdim=True)
        shape = posterior_var / usual
        shape = shape[:, np.arange(layout.subcarriers) // band.cells.width]
        passed = (factors[:, :1] * passed)[..., None] * shape[:, None]
        return passed + (factors[:, 1:] * unseen)[..., None]
