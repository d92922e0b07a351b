"""Shrinkage in the beam-delay domain. `BeamNetwork.forward` has the steps in their order.

Values are in units of the noise's standard deviation. They have one of two forms:

    on the array   [batch, component, column, row, mode, 2]
    in the bins    [batch, component, beam, delay, 2]

A component is one coefficient of a DCT over the polarisations and pilot symbols. A mode is one of
the few vectors over the pilots that span the window of delays.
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

# The axes on the array.
_COMPONENT = 1
_COLUMN = 2
_ROW = 3
_MODE = 4
# The axes in the bins.
_BEAM = 2
_DELAY = 3

# A later stage mixes the observation, the estimate so far and the subspace estimate.
_CANDIDATES = 3
# What an untrained network does, since its outputs are near 0. Training starts from there.
_FIRST_LOG_SNR = -2  # the first stage shrinks the noisy bins strongly
_LATER_LOG_SNR = 1  # and later stages shrink their cleaner mix only a little
_PREVIOUS_WEIGHT = 0.3  # of the estimate so far in that mix
_FRONT_END_WEIGHT = 0.5  # the errors of the front end and of the network are partly independent
_SOLVER_WEIGHT = 0.5  # of the change that the Wiener solve proposes

_LEAST_VARIANCE = 0.01  # so that a bin which the estimate has lost can come back
_LARGEST_LOG_FACTOR = 6.0  # on a bin's variance
# Outside the window, a beam is kept if its power is so many standard errors above the noise.
_DETECTION_ERRORS = 3


class Subspaces(nn.Module):
    """Shrinks singular values: one Wiener filter each over the columns, rows and modes.

    Each filter is R (R + I)^-1, where R is the covariance of an earlier estimate along that axis,
    times a learned factor.
    """

    def __init__(self) -> None:
        super().__init__()
        # Gives the logarithms of the three factors. Stored models know it by this name.
        self.trust = nn.Sequential(nn.Linear(1, 16), nn.SiLU(), nn.Linear(16, 3))

    def forward(self, noisy: Tensor, earlier: Tensor) -> Tensor:
        """`noisy`, filtered with the covariances of `earlier`. All three are on the array."""
        log_power = (earlier.square().flatten(1).mean(dim=1, keepdim=True) + 1e-3).log() / 4
        # A shrunken estimate understates the channel, and the more so the weaker it is.
        factors = (self.trust(log_power) + 2 - 2 * log_power.clamp(max=0)).exp()
        filtered = noisy
        for axis, factor in zip((_COLUMN, _ROW, _MODE), factors.unbind(1), strict=True):
            if noisy.shape[axis] > 1:
                matrix = wiener(factor[:, None, None] * covariance(earlier, axis))
                filtered = along(filtered, axis, matrix)
        return filtered


class BeamNetwork(nn.Module):
    """Denoises the pilots of one slot on a planar array.

    Args:
        array: The numbers of polarisations, columns and rows.
        symbols: The number of pilot symbols.
        width: The hidden features of the MLPs.
        stages: The first stage shrinks each bin. Each further one also shrinks singular values.
        solver_steps: The steps of conjugate gradients in each further stage; 0 for `beamnet`.
        blends: Whether each stage also blends in a front end's estimate.
    """

    components: Tensor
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
        super().__init__()
        self.array = array
        self.solver_steps = solver_steps
        polarisations, columns, rows = array
        dct = transforms.components(polarisations, symbols)
        self.register_buffer("components", dct, persistent=False)
        self.register_buffer("beams", transforms.beams(columns, rows), persistent=False)
        beams = (transforms.beam_count(columns), transforms.beam_count(rows))
        components = polarisations * symbols
        front_ends = 1 if blends else 0
        self.first = Gains(1 + front_ends, components, beams, width)
        self.subspaces = nn.ModuleList(Subspaces() for _ in range(stages - 1))
        later = GainsAndVariances if solver_steps else Gains
        self.later = nn.ModuleList(
            later(_CANDIDATES + front_ends, components, beams, width) for _ in range(stages - 1)
        )

    def forward(self, pilots: Tensor, delays: Delays, front: Tensor | None = None) -> Tensor:
        """The channel at the pilots, in the shape and units of `pilots`.

        Args:
            pilots: [batch, polarisation * pilot_symbol, column, row, pilot, 2], in unit noise.
            delays: The window of delays on these pilots.
            front: The front end's estimate of the pilots, for a network that `blends`.
        """
        # 1. Transform to the beam-delay domain.
        pilots = along(pilots, _COMPONENT, self.components)
        noisy = along(pilots, _MODE, delays.modes)
        observed = self._to_bins(noisy, delays)
        observed_power = self._power(observed, delays)
        front_power = []
        if front is not None:
            front = along(along(front, _COMPONENT, self.components), _MODE, delays.modes)
            front = self._to_bins(front, delays)
            front_power = [self._power(front, delays)]

        def blended(bins: Tensor, outputs: list[Tensor]) -> Tensor:
            """Back on the array, with the front end's estimate weighted by the first output."""
            if front is not None:
                bins = bins + (_FRONT_END_WEIGHT + outputs[0]) * (front - bins)
            return self._from_bins(bins, delays)

        # 2. Shrink each bin.
        log_snr, *outputs = self.first([*front_power, observed_power], delays)
        estimate = blended(observed * _gain(log_snr + _FIRST_LOG_SNR, observed_power), outputs)

        for subspaces, gains in zip(self.subspaces, self.later, strict=True):
            # 3. Shrink singular values.
            previous = self._to_bins(estimate, delays)
            low_rank = self._to_bins(subspaces(noisy, estimate), delays)
            previous_power = self._power(previous, delays)
            low_rank_power = self._power(low_rank, delays)

            # 4. Mix. The weights add up to 1, so a bin on which all three agree is left as it is.
            powers = [*front_power, observed_power, previous_power, low_rank_power]
            log_snr, observed_weight, previous_weight, *outputs = gains(powers, delays)
            mixed = low_rank + observed_weight * (observed - low_rank)
            mixed = mixed + (_PREVIOUS_WEIGHT + previous_weight) * (previous - low_rank)
            estimate = blended(mixed * _gain(log_snr + _LATER_LOG_SNR, low_rank_power), outputs)

            # `beamwiener` moves on toward the Wiener estimate for the predicted variances.
            if self.solver_steps:
                log_factor, solver_weight = outputs[-2:]
                factor = (2 * log_factor).clamp(max=_LARGEST_LOG_FACTOR).exp()
                variances = factor * (low_rank_power[..., None] + _LEAST_VARIANCE)
                solved = self.solve(noisy, estimate, variances, delays)
                change = self._to_bins(solved - estimate, delays)
                change = (_SOLVER_WEIGHT + solver_weight) * change
                estimate = estimate + self._from_bins(change, delays)

        # 5. Transform back.
        outside = pilots - along(noisy, _MODE, delays.modes.mT)
        at_pilots = along(estimate, _MODE, delays.modes.mT) + self._late_paths(outside, delays)
        return along(at_pilots, _COMPONENT, self.components.mT)

    def solve(self, noisy: Tensor, start: Tensor, variances: Tensor, delays: Delays) -> Tensor:
        """Steps from `start` toward the Wiener estimate R (R + I)^-1 noisy, on the array.

        R is the covariance of paths in the bins with these `variances`. Oversampled bins overlap,
        so a gain for each only approximates that filter, and lets more noise through. Here those
        gains precondition the equation (R + I) noise = noisy.
        """
        gains = 1 / (1 + variances)

        def weighted(values: Tensor, weights: Tensor) -> Tensor:
            return self._from_bins(weights * self._to_bins(values, delays), delays)

        return start - conjugate_gradients(
            matrix=lambda values: values + weighted(values, variances),
            preconditioner=lambda values: weighted(values, gains),
            right_side=start - weighted(noisy - start, variances),
            steps=self.solver_steps,
        )

    def _late_paths(self, outside: Tensor, delays: Delays) -> Tensor:
        """Paths outside the window are rare: a beam keeps them only if they exceed the noise."""
        dimensions = (delays.modes.shape[0] - delays.modes.shape[1]) // 2
        if not dimensions:
            return torch.zeros_like(outside)
        beams = along(outside.flatten(_COLUMN, _ROW), _BEAM, self.beams)
        power = beams.square().sum(dim=(3, 4), keepdim=True) * self._oversampling / dimensions
        threshold = 1 + _DETECTION_ERRORS / dimensions**0.5
        gain = 1 - threshold / power.clamp(min=threshold)
        return along(beams * gain, _BEAM, self.beams.mT).unflatten(_BEAM, self.array[1:])

    def _to_bins(self, values: Tensor, delays: Delays) -> Tensor:
        beams = along(values.flatten(_COLUMN, _ROW), _BEAM, self.beams)
        return along(beams, _DELAY, delays.bins)

    def _from_bins(self, bins: Tensor, delays: Delays) -> Tensor:
        beams = along(bins, _DELAY, delays.bins.mT)
        return along(beams, _BEAM, self.beams.mT).unflatten(_BEAM, self.array[1:])

    def _power(self, bins: Tensor, delays: Delays) -> Tensor:
        """[batch, component, beam, delay], scaled so that noise alone has a mean power of 1."""
        real, imaginary = bins.square().unbind(-1)
        return (real + imaginary) * (self._oversampling / delays.noise)

    @property
    def _oversampling(self) -> float:
        """Beams for each element of the array."""
        return self.beams.shape[1] / self.beams.shape[0]


def _gain(log_snr: Tensor, power: Tensor) -> Tensor:
    """The Wiener gain for an SNR of exp(log_snr) (1 + power): strong bins pass, trained or not."""
    return (log_snr + power.log1p()[..., None]).sigmoid()
