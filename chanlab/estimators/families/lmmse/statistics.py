"""Covariances from true training channels, one axis at a time.

A covariance C is passed around as a *root*, [position, rank], with C = root root^H. `floor` is the
noise variance that a filter is designed for, at a channel power of one.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Self, TypeVar

import numpy as np

from chanlab.errors import InputError
from chanlab.estimators.families.lmmse.spectrum import DelaySpectrum
from chanlab.radio.arrays import Complex, Index, Real, expand, squared
from chanlab.radio.channel_set import ChannelSet
from chanlab.radio.factored import compress, root_of
from chanlab.radio.layout import PilotLayout

# Values kept for each axis (32 MiB), and read in all: more would change the covariances little.
_KEPT_VALUES = 2**22
_READ_VALUES = 2**26
_MOST_SNAPSHOTS = (32, 32, 32)  # along time, antennas and frequency
# The delay spectrum is fitted on this many subcarriers, at a cost that grows with the cube.
_FITTED_SUBCARRIERS = 192
# Past this width a sample covariance is too large to decompose, and the spectrum stands alone.
WIDEST_SAMPLE = 1024
_SHRINKAGE = (0.001, 0.01, 0.1, 0.5, 0.9)  # the spectrum's shares that are tried
DEPTH_BELOW_NOISE = 100  # modes are kept down to this many times below the design noise
_FEWEST_READ = 64  # trajectories, however large each is
_SAMPLES_PER_TRAJECTORY = 8  # independent views of the antennas that one trajectory counts for

T = TypeVar("T")


class Axis(IntEnum):
    """What a snapshot runs along."""

    TIME = 0
    ANTENNA = 1
    FREQUENCY = 2


@dataclass(frozen=True)
class Snapshots:
    """Cuts through each trajectory along each axis, [trajectory, snapshot, position].

    Every trajectory is scaled to unit power, as the filters measure the power anew each time.
    """

    time: Complex  # along the symbols of some consecutive slots
    antenna: Complex
    frequency: Complex

    @classmethod
    def of(cls, channels: ChannelSet, layout: PilotLayout, slots: int, seed: int) -> Self | None:
        """None if no trajectory has this layout's subcarrier spacing and any power."""
        rng = np.random.default_rng(seed)
        chosen, counts = plan(channels, layout, slots, rng, _MOST_SNAPSHOTS)
        cuts: list[list[Complex]] = [[], [], []]
        for batch in channels.take(chosen).clean(layout):
            power = layout.mean_power(batch)
            if not power.any():
                continue
            batch = batch[power > 0]
            scale = expand(power[power > 0] ** -0.5, 3).astype(np.float32)
            for axis, count in zip(Axis, counts, strict=True):
                cuts[axis].append(scale * _cut(batch, layout, slots, axis, count, rng))
        return cls(*map(np.concatenate, cuts)) if cuts[0] else None

    def time_root(self, layout: PilotLayout) -> Complex:
        return root_of(covariance(self.time))

    def antenna_root(self) -> Complex:
        return shrunk_antenna_root(covariance(self.antenna), len(self.antenna))

    def delay_spectrum(self, layout: PilotLayout) -> DelaySpectrum:
        used = np.flatnonzero(layout.used)
        middle = used[fitted_band(len(used))]
        return DelaySpectrum.fit(covariance(self.frequency[..., middle]), middle, layout.scs_khz)

    def frequency_root(
        self, held_out: Self, spectrum: DelaySpectrum, layout: PilotLayout, floor: float
    ) -> Complex:
        """The sample covariance, shrunk toward the spectrum's as far as held-out snapshots favour.

        Simulated channels are stationary over frequency and take the spectrum's almost whole.
        Measured ones carry the radio's filters, which only the sample covariance knows.
        """
        tolerance = floor / DEPTH_BELOW_NOISE
        stationary = spectrum.root(layout, tolerance) * layout.used[:, None]
        if layout.subcarriers > WIDEST_SAMPLE:
            return stationary
        sample = root_of(covariance(self.frequency) * layout.used.mean(), tolerance)
        roots = blends(sample, stationary, floor)
        return roots[np.argmax(log_likelihoods(held_out.frequency, roots, floor).sum(axis=0))]


def plan(
    channels: ChannelSet,
    layout: PilotLayout,
    slots: int,
    rng: np.random.Generator,
    most_snapshots: tuple[int, int, int],
) -> tuple[Index, Index]:
    """The trajectories to read, and how many snapshots to cut from each along each axis."""
    covered = np.flatnonzero(layout.covers(channels.conditions))
    lengths = (slots * layout.symbols, layout.antennas, layout.subcarriers)
    most = min(
        _READ_VALUES // np.prod(channels.scenario.trajectory_shape),
        _KEPT_VALUES // (2 * max(lengths)),
    )
    chosen = np.sort(rng.permutation(covered)[: max(most, _FEWEST_READ)])
    counts = _KEPT_VALUES // (np.array(lengths) * max(len(chosen), 1))
    return chosen, counts.clip(2, most_snapshots)


def _cut(
    batch: Complex,
    layout: PilotLayout,
    slots: int,
    axis: Axis,
    count: int,
    rng: np.random.Generator,
) -> Complex:
    """`count` snapshots of each trajectory, at random places of the other axes."""
    size, stored_slots, antennas, symbols, _ = batch.shape
    draws = (size, count, 1)
    slot = rng.integers(stored_slots, size=draws)
    symbol = rng.integers(symbols, size=draws)
    antenna = rng.integers(antennas, size=draws)
    subcarrier = rng.choice(np.flatnonzero(layout.used), size=draws)
    if axis is Axis.FREQUENCY:
        return batch[np.arange(size)[:, None], slot[..., 0], antenna[..., 0], symbol[..., 0]]
    if axis is Axis.TIME:
        slot_of_window, symbol = np.divmod(np.arange(slots * symbols), symbols)
        slot = rng.integers(stored_slots - slots + 1, size=draws) + slot_of_window
    else:
        antenna = np.arange(antennas)
    return batch[np.arange(size)[:, None, None], slot, antenna, symbol, subcarrier]


def snapshots_by_spacing(
    train: ChannelSet,
    slots: int,
    seed: int,
    snapshots_of: Callable[[ChannelSet, PilotLayout, int, int], T | None],
) -> dict[PilotLayout, T]:
    """Snapshots for the widest layout of each spacing; InputError if all channels are zeros."""
    by_width = sorted(train.layouts, key=lambda layout: layout.subcarriers)
    widest = {layout.scs_khz: layout for layout in by_width}
    found = {}
    for layout in widest.values():
        snapshots = snapshots_of(train, layout, slots, seed)
        if snapshots is not None:
            found[layout] = snapshots
    if not found:
        raise InputError("there is no training channel that is not all zeros")
    return found


def covariance(snapshots: Complex) -> Complex:
    """The sample covariance, scaled to a mean variance of one."""
    rows = snapshots.reshape(-1, snapshots.shape[-1]).astype(np.complex128)
    return rows.T @ rows.conj() * (rows.shape[1] / max(squared(rows).sum(), 1e-30))


def shrunk_antenna_root(sample: Complex, trajectories: int) -> Complex:
    """A sample covariance shrunk toward independent antennas, the more so the larger the array."""
    antennas = len(sample)
    weight = antennas / (antennas + _SAMPLES_PER_TRAJECTORY * trajectories)
    return root_of((1 - weight) * sample + weight * np.eye(antennas))


def fitted_band(subcarriers: int) -> slice:
    """The middle ones of so many subcarriers, which the delay spectrum is fitted on."""
    start = max(0, subcarriers - _FITTED_SUBCARRIERS) // 2
    return slice(start, start + _FITTED_SUBCARRIERS)


def blends(sample: Complex, stationary: Complex, floor: float) -> list[Complex]:
    """Roots of several weighted means of two covariances, which are given as roots."""
    tolerance = floor / DEPTH_BELOW_NOISE
    return [
        compress(np.hstack([np.sqrt(1 - share) * sample, np.sqrt(share) * stationary]), tolerance)
        for share in _SHRINKAGE
    ]


def log_likelihoods(snapshots: Complex, roots: Sequence[Complex], floor: float) -> Real:
    """How well each covariance explains each trajectory, in nats a snapshot, [trajectory, root].

    This is the mean over white noise of variance `floor`, up to a term common to all roots, whose
    columns must be orthogonal. Detail far below the noise of an observation then does not count.
    """
    rows = snapshots.reshape(-1, snapshots.shape[-1]).astype(np.complex64, copy=False)
    scores = np.empty((len(snapshots), len(roots)))
    for index, root in enumerate(roots):
        powers = squared(root).sum(axis=0).astype(np.float64).clip(1e-30)
        modes = rows @ (root.conj() / np.sqrt(powers)).astype(np.complex64)
        # The real and imaginary parts side by side, so each weight is needed twice.
        parts = modes.view(np.float32).reshape(len(snapshots), snapshots.shape[1], -1)
        weights = powers / (powers + floor) / floor
        scores[:, index] = np.einsum("nsm,nsm->nm", parts, parts) @ weights.repeat(2)
        scores[:, index] /= snapshots.shape[1]
        scores[:, index] += floor * weights.sum() - np.log1p(powers / floor).sum()
    return scores
