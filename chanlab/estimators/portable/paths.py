"""`bayes.paths` with fixed shapes: every path has a place, and a mask says which are taken."""

import numpy as np
import torch
from torch import Tensor

from chanlab.estimators.families.bayes import paths as original
from chanlab.estimators.portable.algebra import eigh, solve
from chanlab.estimators.portable.linear import Factor
from chanlab.estimators.portable.split import Split, constant
from chanlab.radio.factored import NEGLIGIBLE


class PortablePaths:
    def __init__(self, finder: original.PathFinder) -> None:
        self._finder, self._matched = finder, Split.of(finder._matched)
        self._places = constant(np.arange(original._MOST_PATHS))
        self._identity = constant(np.eye(2 * original._MOST_PATHS))
        self._phases = constant(finder._phases)
        self._pilot_phases = constant(finder._phases[finder._pilots])

    def find(self, snapshots: Split, count: Tensor) -> tuple[Factor, Tensor, Tensor]:
        """The paths' modes; their log prior; and whether the channel is sparse, [batch, 1].

        `snapshots` are [batch, snapshot, pilot], and all but `count`, [batch, 1], are zero.
        """
        finder, pilots = self._finder, len(self._finder._pilots)
        rarity = float(np.log(2 * finder._cells / original._FALSE_ALARMS))
        threshold = count - 1 + rarity + (1.5 * (count - 1) * rarity).sqrt()
        found, delays, residual = 0 * count, 0 * count * self._places, snapshots
        for _ in range(original._ROUNDS):
            peaks, at = self._peaks((residual @ self._matched).squared().sum(dim=1), threshold)
            place = (found + peaks.cumsum(dim=1) - 1)[..., None]
            delays = delays + ((place == self._places) * (peaks * at)[..., None]).sum(dim=1)
            new = peaks.sum(dim=1, keepdim=True)
            found = found + new
            taken = (self._places < found).float()
            step, _, left = self._refine(delays, taken, snapshots)
            # A round without a new peak changes nothing, so the later ones find none either.
            delays = delays + step * new.sign()
            residual = residual * (1 - new.sign())[..., None] + left * new.sign()[..., None]
        gains = self._refine(delays, taken, snapshots)[1]

        norms = pilots, float((finder._phases[finder._pilots] ** 2).sum())
        paths, slopes = gains.squared().sum(dim=1).chunk(2, dim=1)
        paths, slopes = paths * norms[0], slopes * norms[1]
        odds = ((paths - threshold).clamp(-30, 80) / 2).exp() * taken
        sure = odds / (1 + odds)
        faded = original._FADED_SHARE * paths.sum(dim=1, keepdim=True) / found.clamp(min=1)
        path_snr = torch.minimum((paths + faded) / finder._antennas, odds)
        slope_snr = sure * ((slopes - count) / finder._antennas).clamp(min=original._LEAST_SLOPE)
        powers = torch.cat([path_snr / norms[0], slope_snr / norms[1]], dim=1) * pilots
        powers = powers / path_snr.sum(dim=1, keepdim=True).clamp(min=1e-20)
        log_prior = -(sure * (2 * finder._cells * (1 + paths).sqrt()).log()).sum(1, keepdim=True)
        sparse = (found > 0) & (found <= original._MOST_PATHS)
        return self._modes(delays, powers.sqrt()[..., None]), log_prior, sparse

    def _peaks(self, power: Tensor, threshold: Tensor) -> tuple[Tensor, Tensor]:
        """1 where the grid has a peak, and the delay that it would have."""
        left, middle, right = power[:, :-2], power[:, 1:-1], power[:, 2:]
        least = torch.maximum(threshold, original._PEAK_SHARE * middle.amax(dim=1, keepdim=True))
        peaks = (middle > left) & (middle >= right) & (middle > least)
        vertex = (right - left) / (4 * middle - 2 * (left + right)).clamp(min=1e-6)
        return peaks.float(), constant(self._finder._grid[1:-1]) + vertex / original._OVERSAMPLING

    def _refine(
        self, delays: Tensor, taken: Tensor, snapshots: Split
    ) -> tuple[Tensor, Split, Split]:
        """The step of each delay; the gains of paths, then derivatives; and what is unexplained."""
        taken = torch.cat([taken, taken], dim=1)[..., None]
        basis = _basis(delays, self._pilot_phases) * taken
        gram = basis.conj() @ basis.mT
        gram = Split(gram.real + self._identity * (1e-4 * gram.real + (1 - taken)), gram.imag)
        gains = solve(gram, basis.conj() @ snapshots.mT).mT
        paths, slopes = gains[:, :, : original._MOST_PATHS], gains[:, :, original._MOST_PATHS :]
        along = (slopes.real * paths.real + slopes.imag * paths.imag).sum(dim=1)
        step = along / (paths.squared().sum(dim=1) + 1e-30)
        return step.clamp(-0.3, 0.3), gains, snapshots - gains @ basis

    def _modes(self, delays: Tensor, amplitudes: Tensor) -> Factor:
        """`Modes.of`. A negligible mode keeps its footprint, as one that the pilots cannot see."""
        seen = _basis(delays, self._pilot_phases) * amplitudes
        powers, mixing = eigh(seen.conj() @ seen.mT)
        keep = powers > NEGLIGIBLE * powers.sum(dim=1, keepdim=True) / len(self._finder._pilots)
        powers = powers * keep
        analysis = (seen.mT @ mixing).conj()
        shapes = mixing.mT @ (_basis(delays, self._phases) * amplitudes)
        return Factor(
            analysis * (keep / powers.clamp(min=1e-30).sqrt())[:, None],
            powers,
            shapes * powers.sqrt()[..., None],
            shapes.squared(),
        )


def _basis(delays: Tensor, phases: Tensor) -> Split:
    """Steering vectors, then their derivatives by delay, [batch, 2 * path, subcarrier]."""
    angles = delays[..., None] * phases
    cos, sin = angles.cos(), angles.sin()
    return Split(torch.cat([cos, -sin * phases], dim=1), torch.cat([sin, cos * phases], dim=1))
