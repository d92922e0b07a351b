"""The learned part: small MLPs that run on every bin of the beam-delay domain.

Powers are [batch, look, beam, delay], and noise alone has a mean power of 1.
"""

import torch
from torch import Tensor, nn

from chanlab.estimators.families.beamnet.transforms import Delays

# What each marginal power averages: (c)olumn beams, (r)ow beams, (d)elays.
_MARGINALS = ("d", "r", "cr", "cd", "rd", "crd")
_BLURS = 2
_NOISE = 0.7  # log(1 + power) of noise alone
# Below these, an estimate's power says nothing: in one bin, and in a mean over many.
_LEAST_POWER = 0.02
_LEAST_MEAN_POWER = 1e-3


class Gains(nn.Module):
    """An MLP from the powers in and around each bin to a gain for each look of each view."""

    extra_outputs = 0  # for each look, besides those of the views

    def __init__(self, views: int, looks: int, beams: tuple[int, int], width: int) -> None:
        super().__init__()
        self.beams = beams
        self.local = nn.Linear(views * looks + _BLURS, width, bias=False)
        marginals = [
            nn.Sequential(nn.Linear(2 * looks, width), nn.ReLU(), nn.Linear(width, width, False))
            for _ in _MARGINALS
        ]
        self.marginals = nn.ModuleList(marginals)
        self.delay = nn.Sequential(nn.Linear(2, width), nn.ReLU(), nn.Linear(width, width))
        self.column = nn.Parameter(torch.zeros(beams[0], 1, 1, width))
        self.row = nn.Parameter(torch.zeros(beams[1], 1, width))
        self.hidden = nn.Linear(width, width)
        self.last = nn.Linear(width, (views + self.extra_outputs) * looks)
        # Small at first, so that training starts near the plain Wiener gain.
        for weight in [self.last.weight, *(each.get_parameter("2.weight") for each in marginals)]:
            weight.data *= 0.3

    def forward(self, powers: list[Tensor], delays: Delays) -> tuple[Tensor, ...]:
        """Each view's [batch, look, beam, delay] to as many of [batch, look, beam, delay, 1].

        The last view is the best one, and gives the blurred and the marginal powers.
        """
        powers = [power.unflatten(2, self.beams) for power in powers]
        near = _blur(powers[-1].mean(dim=1, keepdim=True))
        local = self.local_features(torch.cat([*powers, near, _blur(_blur(near))], dim=1))
        part = {
            axes: layer(self.marginal_features(_marginal(powers[-1], axes)))
            for axes, layer in zip(_MARGINALS, self.marginals, strict=True)
        }
        # Small terms are summed first: each sum at full size costs as much as a layer.
        by_beam = part["d"] + part["cd"] + part["rd"] + part["crd"] + self.column + self.row
        by_delay = part["r"] + part["cr"] + self.delay(delays.features)
        hidden = self.local(local.movedim(1, -1).contiguous()).add_(by_beam).add_(by_delay).relu_()
        logits = self.last(self.hidden(hidden.flatten(0, 3)).relu_())
        logits = logits.unflatten(0, hidden.shape[:4]).flatten(1, 2).movedim(-1, 1)[..., None]
        return logits.chunk(len(powers) + self.extra_outputs, dim=1)

    def local_features(self, powers: Tensor) -> Tensor:
        return powers.log1p() - _NOISE

    def marginal_features(self, mean: Tensor) -> Tensor:
        """[batch, column beam, row beam, delay, look] to [..., 2 * look]."""
        # The second feature magnifies the small excess over the noise that a long average shows.
        return torch.cat([mean.log1p() - _NOISE, (8 * (mean - 1)).tanh()], dim=-1)


class GainsAndVariances(Gains):
    """Two more outputs: a logarithmic factor on the bin's variance, and the weight of the solve.

    An estimate's powers may be far below the noise's, so they are read on a logarithmic scale.
    """

    extra_outputs = 2

    def local_features(self, powers: Tensor) -> Tensor:
        return (powers + _LEAST_POWER).log() / 2

    def marginal_features(self, mean: Tensor) -> Tensor:
        level = (mean + _LEAST_MEAN_POWER).log() / 3
        return torch.cat([level + 0.5, level - level.amax(dim=(1, 2, 3), keepdim=True)], dim=-1)


def _marginal(power: Tensor, axes: str) -> Tensor:
    """The mean of [batch, look, column beam, row beam, delay] over `axes`, with the looks last."""
    return power.mean(dim=[2 + "crd".index(axis) for axis in axes], keepdim=True).movedim(1, -1)


def _blur(power: Tensor) -> Tensor:
    """The mean of each bin and its neighbours. Beams wrap around, and delays do not."""
    for axis in (-3, -2):
        power = power + power.roll(1, axis) + power.roll(-1, axis)
    padded = torch.cat([power[..., :1], power, power[..., -1:]], dim=-1)
    return (padded[..., :-2] + power + padded[..., 2:]) / 27
