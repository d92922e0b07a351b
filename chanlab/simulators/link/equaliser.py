"""Sionna's LMMSE equaliser, for noise that is independent between antennas."""

import torch
from sionna.phy.mimo import lmmse_matrix

# How near single precision lets the equaliser's gain come to 0 and 1: an SINR within 60 dB.
_GAIN_MARGIN = 1e-6


def equalise(
    received: torch.Tensor, channel: torch.Tensor, noise_var: torch.Tensor
) -> tuple[torch.Tensor, torch.Tensor]:
    """Unbiased symbols and their noise variance, both [..., stream].

    `received` and `noise_var` are [..., antenna], and `channel` is [..., antenna, stream]. The
    result is that of `sionna.phy.mimo.lmmse_equalizer`, which would factor a matrix of
    antennas^2 entries for every resource element to whiten the noise.
    """
    whitening = noise_var.rsqrt()
    channel = channel * whitening[..., None]
    weights = lmmse_matrix(channel, precision="single")
    gain = (weights * channel.mT).sum(-1).real.clamp(_GAIN_MARGIN, 1 - _GAIN_MARGIN)
    return (weights * (received * whitening)[..., None, :]).sum(-1) / gain, 1 / gain - 1
