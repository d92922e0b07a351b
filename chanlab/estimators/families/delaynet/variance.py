"""The error variance: the noise that the filter passes, and the change that no pilot can show.

Both terms follow from the spectra that were assumed. A learned factor on each adds the cost of
having estimated those spectra from the same pilots.
"""

import numpy as np
import torch
from torch import Tensor, nn

from chanlab.estimators.families.delaynet.band import Band
from chanlab.estimators.families.delaynet.centring import Centred, symbol_times
from chanlab.estimators.families.delaynet.doppler import Doppler
from chanlab.estimators.families.delaynet.layers import broadcast, feature, perceptron
from chanlab.estimators.families.delaynet.spectrum import CONDITIONS, Spectrum
from chanlab.estimators.stages.arrays import squared, table
from chanlab.radio.layout import PilotLayout

# The paths that are too weak to be found cost, in all, about this many values of noise.
_UNDETECTED = 0.3
_LARGEST_PHASE_ERROR = 2  # over the channel's power: the error of a phase that is wholly unknown


class ErrorVariance(nn.Module):
    """Predicts the variance of the estimate's error at each resource element.

    Attributes:
        turn_var: The variance of the turn in the training data, in square radians a symbol.
    """

    turn_var: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.factors = perceptron(CONDITIONS + 3, 16, 2)
        self.register_buffer("turn_var", torch.zeros(()))

    def forward(
        self,
        centred: Centred,
        spectrum: Spectrum,
        snr: Tensor,
        doppler: Doppler,
        layout: PilotLayout,
        band: Band,
    ) -> Tensor:
        """The error variance over a cell's noise variance, [slot, symbol, subcarrier].

        `snr` is that of each mode in each bin, [slot, antenna mode, time mode, bin].
        """
        # The noise that the Wiener filters pass, [slot, symbol].
        undetected = _UNDETECTED / (layout.antennas * band.cells.part_size)
        by_mode = (snr / (1 + snr)).mean(dim=(1, 3)) + undetected * doppler.powers**0.25
        noise_error = (doppler.synthesis.square() @ by_mode[..., None])[..., 0].detach()

        # The fading and the frequency offset that the pilot symbols do not show, [slot, symbol].
        pilot_symbols = len(layout.pilot_symbols)
        weighted = squared(centred.modes[:, :, 0]) * spectrum.noise.weights.square()[:, None]
        power = (weighted.mean(dim=(1, 2)) - 1).clamp(min=0.1)[:, None] / pilot_symbols
        turn_var = self.turn_var * centred.turn_uncertainty[:, None]
        phase_var = turn_var * table(symbol_times(layout) ** 2, power)
        time_error = power * (doppler.unexplained + phase_var.clamp(max=_LARGEST_PHASE_ERROR))

        # A learned factor on each.
        inputs = [spectrum.conditions.detach()]
        for error in (noise_error, time_error):
            inputs.append(feature(10 * error.detach().mean(dim=1, keepdim=True)))
        inputs.append(broadcast(pilot_symbols / 2, power))
        factors = torch.exp(2 * self.factors(torch.cat(inputs, dim=1)))

        # More is unknown at the edges of the band, and under an interferer. The terms above hold
        # for the cells that it spares, so those set the scale.
        posterior_var = spectrum.fit.posterior_var
        precision = spectrum.noise.weights.square()
        weighted_var = (precision * posterior_var).sum(dim=1, keepdim=True)
        mean_var = weighted_var / precision.sum(dim=1, keepdim=True)
        by_cell = posterior_var / mean_var
        by_subcarrier = by_cell[:, np.arange(layout.subcarriers) // band.cells.width]
        noise_error = (factors[:, :1] * noise_error)[..., None] * by_subcarrier[:, None]
        return noise_error + (factors[:, 1:] * time_error)[..., None]
