"""`paths.PathFinder` with fixed shapes: every path has a place, and a mask says which are taken."""

import numpy as np
import torch
from torch import Tensor

from chanlab.estimators.families.bayes.paths import (
    DIAGONAL_LOADING,
    MOST_PATHS,
    ROUNDS,
    PathFinder,
    delay_step,
    is_peak,
    peak_offset,
)
from chanlab.estimators.families.lmmse.exported import TensorModes
from chanlab.estimators.real_tensors.algebra import eigh, solve
from chanlab.estimators.real_tensors.split import Split, constant
from chanlab.radio.arrays import squared
from chanlab.radio.factored import NEGLIGIBLE


class ExportedPathFinder:
    def __init__(self, finder: PathFinder) -> None:
        self._finder = finder
        self._matched_filter = Split.of(finder.matched_filter)
        self._inner_grid = constant(finder.grid[1:-1])
        self._phases = constant(finder.phases)
        self._pilot_phases = constant(finder.pilot_phases)
        self._places = constant(np.arange(MOST_PATHS))
        self._identity = constant(np.eye(2 * MOST_PATHS))

    def find(self, snapshots: Split, count: Tensor) -> tuple[TensorModes, Tensor, Tensor]:
        """The paths' modes; their log prior, [batch, 1]; and whether the channel is sparse.

        `snapshots` are [batch, snapshot, pilot], and all but `count` of them, [batch, 1], are zero.
        """
        threshold = self._finder.threshold(count)
        found = 0 * count
        delays = found * self._places
        residual = snapshots
        for _ in range(ROUNDS):
            energy = squared(residual @ self._matched_filter).sum(dim=1)
            peaks = is_peak(energy, threshold).float()
            offsets = peak_offset(energy[:, :-2], energy[:, 1:-1], energy[:, 2:])
            peak_delays = peaks * (self._inner_grid + offsets)
            # Each new peak takes the next free place.
            place = (found + peaks.cumsum(dim=1) - 1)[..., None]
            delays = delays + ((place == self._places) * peak_delays[..., None]).sum(dim=1)
            new = peaks.sum(dim=1, keepdim=True)
            found = found + new
            taken = (self._places < found).float()

            gains, unexplained = self._fit(delays, taken, snapshots)
            # A round without a new peak changes nothing, so the later ones find none either.
            active = new.sign()
            delays = (
                delays + delay_step(gains[:, :, :MOST_PATHS], gains[:, :, MOST_PATHS:]) * active
            )
            residual = residual * (1 - active)[..., None] + unexplained * active[..., None]

        gains, _ = self._fit(delays, taken, snapshots)
        paths, slopes = squared(gains).sum(dim=1).chunk(2, dim=1)
        powers, log_prior = self._finder.hypothesis(paths, slopes, count, taken)
        is_sparse = (found > 0) & (found <= MOST_PATHS)
        return self._modes(delays, powers.sqrt()[..., None]), log_prior, is_sparse

    def _fit(self, delays: Tensor, taken: Tensor, snapshots: Split) -> tuple[Split, Split]:
        """The least-squares gains of paths, then derivatives; and what is left unexplained."""
        taken = torch.cat([taken, taken], dim=1)[..., None]
        basis = _basis(delays, self._pilot_phases) * taken
        gram = basis.conj() @ basis.mT
        # An empty place gets a one on the diagonal, and so a gain of zero.
        loading = self._identity * (DIAGONAL_LOADING * gram.real + (1 - taken))
        gains = solve(Split(gram.real + loading, gram.imag), basis.conj() @ snapshots.mT).mT
        return gains, snapshots - gains @ basis

    def _modes(self, delays: Tensor, amplitudes: Tensor) -> TensorModes:
        """`Modes.of`. A negligible mode keeps its footprint, as one that the pilots cannot see."""
        at_pilots = _basis(delays, self._pilot_phases) * amplitudes
        powers, mixing = eigh(at_pilots.conj() @ at_pilots.mT)
        mean_power = powers.sum(dim=1, keepdim=True) / len(self._finder.pilot_phases)
        keep = powers > NEGLIGIBLE * mean_power
        powers = powers * keep
        analysis = (at_pilots.mT @ mixing).conj()
        shapes = mixing.mT @ (_basis(delays, self._phases) * amplitudes)
        return TensorModes(
            analysis=analysis * (keep / powers.clamp(min=1e-30).sqrt())[:, None],
            powers=powers,
            synthesis=shapes * powers.sqrt()[..., None],
            footprint=squared(shapes),
        )


def _basis(delays: Tensor, phases: Tensor) -> Split:
    """Steering vectors, then their derivatives by delay, [batch, 2 * path, subcarrier]."""
    angles = delays[..., None] * phases
    cos = angles.cos()
    sin = angles.sin()
    return Split(torch.cat([cos, -sin * phases], dim=1), torch.cat([sin, cos * phases], dim=1))
