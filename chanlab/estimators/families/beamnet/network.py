"""Stages of shrinkage. Values are in units of the noise's standard deviation.

On the array they are [batch, look, column, row, mode, 2], and in the beam-delay domain
[batch, look, beam, delay, 2]. A look is a combination of polarisations and pilot symbols.
"""

import torch
from torch import Tensor, nn

from chanlab.estimators.families.beamnet import transforms
from chanlab.estimators.families.beamnet.algebra import (
    along,
    conjugate_gradients,
    covariance,
    wiener,
)
from chanlab.estimators.families.beamnet.gains import Gains, GainsAndVariances
from chanlab.estimators.families.beamnet.transforms import Delays

_LOOK, _COLUMN, _ROW, _MODE = 1, 2, 3, 4
_VIEWS = 3  # of a later stage: the observation, the estimate so far, and the subspace estimate
_LEAST_VARIANCE = 0.01  # so that a bin which the estimate has lost can come back
_LARGEST_LOG_FACTOR = 6.0


class Subspaces(nn.Module):
    """Shrinks singular values along each axis, with the covariances of an earlier estimate."""

    def __init__(self) -> None:
        super().__init__()
        self.trust = nn.Sequential(nn.Linear(1, 16), nn.SiLU(), nn.Linear(16, 3))

    def forward(self, noisy: Tensor, guide: Tensor) -> Tensor:
        level = (guide.square().flatten(1).mean(dim=1, keepdim=True) + 1e-3).log() / 4
        # A shrunken guide understates the channel, and the more so the weaker it is.
        trust = (self.trust(level) + 2 - 2 * level.clamp(max=0)).exp()
        for axis, weight in zip((_COLUMN, _ROW, _MODE), trust.unbind(1), strict=True):
            if noisy.shape[axis] > 1:
                noisy = along(noisy, axis, wiener(weight[:, None, None] * covariance(guide, axis)))
        return noisy


class BeamNetwork(nn.Module):
    looks: Tensor
    beams: Tensor

    def __init__(
        self,
        array: tuple[int, int, int],
        symbols: int,
        *,
        width: int,
        stages: int,
        solver_steps: int,
        blends: bool,
    ) -> None:
        """If it `blends`, each stage has a front end's estimate as one more view."""
        super().__init__()
        polarisations, columns, rows = self.array = array
        self.register_buffer("looks", transforms.looks(polarisations, symbols), persistent=False)
        self.register_buffer("beams", transforms.beams(columns, rows), persistent=False)
        beams = (transforms.beam_count(columns), transforms.beam_count(rows))
        looks = polarisations * symbols
        self.first = Gains(1 + blends, looks, beams, width)
        self.subspaces = nn.ModuleList(Subspaces() for _ in range(stages - 1))
        self.solver_steps = solver_steps
        later = GainsAndVariances if solver_steps else Gains
        views = _VIEWS + blends
        self.later = nn.ModuleList(later(views, looks, beams, width) for _ in range(stages - 1))

    def forward(self, pilots: Tensor, delays: Delays, front: Tensor | None = None) -> Tensor:
        """[batch, polarisation * pilot_symbol, column, row, pilot, 2] to the same shape.

        `front` is the front end's estimate of the pilots, for a network that blends.
        """
        pilots = along(pilots, _LOOK, self.looks)
        noisy = along(pilots, _MODE, delays.modes)
        seen = self._to_bins(noisy, delays)
        power = self._power(seen, delays)
        front_power = []
        if front is not None:
            front = along(along(front, _LOOK, self.looks), _MODE, delays.modes)
            front = self._to_bins(front, delays)
            front_power = [self._power(front, delays)]

        def blended(own: Tensor, of_front: list[Tensor]) -> Tensor:
            """Training starts from the mean of the two, whose errors are partly independent."""
            if front is not None:
                own = own + (0.5 + of_front[0]) * (front - own)
            return self._from_bins(own, delays)

        logit, *of_front = self.first([*front_power, power], delays)
        clean = blended(seen * _gain(logit - 2, power), of_front)
        for subspaces, gains in zip(self.subspaces, self.later, strict=True):
            before = self._to_bins(clean, delays)
            low_rank = self._to_bins(subspaces(noisy, clean), delays)
            powers = [power, self._power(before, delays), self._power(low_rank, delays)]
            logit, of_seen, of_before, *others = gains([*front_power, *powers], delays)
            # The weights add up to 1, so a bin on which the views agree is left as it is.
            mixed = low_rank + of_seen * (seen - low_rank) + (0.3 + of_before) * (before - low_rank)
            clean = blended(mixed * _gain(logit + 1, powers[-1]), others)
            if self.solver_steps:
                log_factor, of_solved = others[-2:]
                factor = (2 * log_factor).clamp(max=_LARGEST_LOG_FACTOR).exp()
                variances = factor * (powers[-1][..., None] + _LEAST_VARIANCE)
                change = self._to_bins(self.solve(noisy, clean, variances, delays) - clean, delays)
                clean = clean + self._from_bins((0.5 + of_solved) * change, delays)
        rest = pilots - along(noisy, _MODE, delays.modes.mT)
        estimate = along(clean, _MODE, delays.modes.mT) + self._beyond(rest, delays)
        return along(estimate, _LOOK, self.looks.mT)

    def solve(self, noisy: Tensor, start: Tensor, variances: Tensor, delays: Delays) -> Tensor:
        """Steps from `start` toward the Wiener estimate R (R + I)^-1 noisy.

        R is the covariance of paths in the bins with these `variances`. Oversampled bins overlap,
        so a gain for each only approximates that filter, and lets more noise through. Here those
        gains precondition the equation (R + I) noise = noisy.
        """
        gains = 1 / (1 + variances)

        def weighted(values: Tensor, weights: Tensor) -> Tensor:
            return self._from_bins(weights * self._to_bins(values, delays), delays)

        return start - conjugate_gradients(
            lambda values: values + weighted(values, variances),
            lambda values: weighted(values, gains),
            start - weighted(noisy - start, variances),
            self.solver_steps,
        )

    def _beyond(self, rest: Tensor, delays: Delays) -> Tensor:
        """Paths outside the window are rare: a beam keeps them if they exceed the noise."""
        count = (delays.modes.shape[0] - delays.modes.shape[1]) // 2
        if not count:
            return torch.zeros_like(rest)
        beams = along(rest.flatten(2, 3), 2, self.beams)
        oversampling = self.beams.shape[1] / self.beams.shape[0]
        power = beams.square().sum(dim=(3, 4), keepdim=True) * oversampling / count
        floor = 1 + 3 / count**0.5  # three standard deviations of the noise's power
        gain = 1 - floor / power.clamp(min=floor)
        return along(beams * gain, 2, self.beams.mT).unflatten(2, self.array[1:])

    def _to_bins(self, values: Tensor, delays: Delays) -> Tensor:
        return along(along(values.flatten(2, 3), 2, self.beams), 3, delays.bins)

    def _from_bins(self, bins: Tensor, delays: Delays) -> Tensor:
        values = along(along(bins, 3, delays.bins.mT), 2, self.beams.mT)
        return values.unflatten(2, self.array[1:])

    def _power(self, bins: Tensor, delays: Delays) -> Tensor:
        """Noise alone has a mean power of 1 in every bin."""
        oversampling = self.beams.shape[1] / self.beams.shape[0]
        real, imaginary = bins.square().unbind(-1)
        return (real + imaginary) * (oversampling / delays.noise)


def _gain(logit: Tensor, power: Tensor) -> Tensor:
    """The Wiener gain for an SNR of exp(logit) (1 + power): strong bins pass, trained or not."""
    return (logit + power.log1p()[..., None]).sigmoid()
