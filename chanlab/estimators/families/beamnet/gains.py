"""The learned part: small MLPs that run on every bin of the beam-delay domain.

Powers are [batch, component, beam, delay], and noise alone has a mean power of 1.
"""

import torch
from torch import Tensor, nn

from chanlab.estimators.families.beamnet.transforms import Delays

# What each marginal power averages: (c)olumn beams, (r)ow beams, (d)elays.
_MARGINALS = ("d", "r", "cr", "cd", "rd", "crd")
_BLURS = 2  # a narrow and a wide local mean
_NOISE_FEATURE = 0.7  # log(1 + power) of noise alone
_INITIAL_SCALE = 0.3  # of the last weights, so that training starts near the plain Wiener gain
# Below these, an estimate's power says nothing: in one bin, and in a mean over many.
_LEAST_POWER = 0.02
_LEAST_MEAN_POWER = 1e-3


class Gains(nn.Module):
    """An MLP from the powers in and around each bin to one output for each candidate estimate.

    Args:
        candidates: The number of estimates whose powers it reads.
        components: The number of components, each of which gets its own outputs.
        beams: The numbers of beams over the columns and over the rows.
        width: The hidden features.
    """

    extra_outputs = 0  # for each component, besides those of the candidates

    def __init__(
        self, candidates: int, components: int, beams: tuple[int, int], width: int
    ) -> None:
        super().__init__()
        self.beams = beams
        self.local = nn.Linear(candidates * components + _BLURS, width, bias=False)
        marginals = [
            nn.Sequential(
                nn.Linear(2 * components, width), nn.ReLU(), nn.Linear(width, width, bias=False)
            )
            for _ in _MARGINALS
        ]
        self.marginals = nn.ModuleList(marginals)
        self.delay = nn.Sequential(nn.Linear(2, width), nn.ReLU(), nn.Linear(width, width))
        self.column = nn.Parameter(torch.zeros(beams[0], 1, 1, width))
        self.row = nn.Parameter(torch.zeros(beams[1], 1, width))
        self.hidden = nn.Linear(width, width)
        self.last = nn.Linear(width, (candidates + self.extra_outputs) * components)
        for weight in [self.last.weight, *(each.get_parameter("2.weight") for each in marginals)]:
            weight.data *= _INITIAL_SCALE

    def forward(self, powers: list[Tensor], delays: Delays) -> tuple[Tensor, ...]:
        """From each candidate's power to the outputs, each [batch, component, beam, delay, 1].

        The last candidate is the best one, and gives the blurred and the marginal powers.
        """
        powers = [power.unflatten(2, self.beams) for power in powers]
        near = _blur(powers[-1].mean(dim=1, keepdim=True))
        local = self.local_features(torch.cat([*powers, near, _blur(_blur(near))], dim=1))
        term = {
            axes: layer(self.marginal_features(_marginal(powers[-1], axes)))
            for axes, layer in zip(_MARGINALS, self.marginals, strict=True)
        }
        # Small terms are summed first: each sum at full size costs as much as a layer.
        by_beam = term["d"] + term["cd"] + term["rd"] + term["crd"] + self.column + self.row
        by_delay = term["r"] + term["cr"] + self.delay(delays.features)
        by_bin = self.local(local.movedim(1, -1).contiguous())
        hidden = by_bin.add_(by_beam).add_(by_delay).relu_()
        outputs = self.last(self.hidden(hidden.flatten(0, 3)).relu_())
        outputs = outputs.unflatten(0, hidden.shape[:4]).flatten(1, 2).movedim(-1, 1)[..., None]
        return outputs.chunk(len(powers) + self.extra_outputs, dim=1)

    def local_features(self, powers: Tensor) -> Tensor:
        """Powers as inputs of about unit size, in the same shape."""
        return powers.log1p() - _NOISE_FEATURE

    def marginal_features(self, mean: Tensor) -> Tensor:
        """[batch, column beam, row beam, delay, component] to [..., 2 * component]."""
        # The second feature magnifies the small excess over the noise that a long average shows.
        return torch.cat([mean.log1p() - _NOISE_FEATURE, (8 * (mean - 1)).tanh()], dim=-1)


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
    """The mean of [batch, component, column beam, row beam, delay] over `axes`, components last."""
    dimensions = [2 + "crd".index(axis) for axis in axes]
    return power.mean(dim=dimensions, keepdim=True).movedim(1, -1)


def _blur(power: Tensor) -> Tensor:
    """The mean over 3 x 3 x 3 bins around each bin. Beams wrap around, and delays do not."""
    for axis in (-3, -2):
        power = power + power.roll(1, axis) + power.roll(-1, axis)
    padded = torch.cat([power[..., :1], power, power[..., -1:]], dim=-1)
    return (padded[..., :-2] + power + padded[..., 2:]) / 27
