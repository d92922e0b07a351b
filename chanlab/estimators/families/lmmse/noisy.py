"""Covariances from noisy captures, one axis at a time.

Taken as clean, the noise would pass for a channel at every delay. So it is subtracted, or put into
the likelihood. Where a capture holds pilots alone, a stationary model of what they show gives the
covariance between them: a delay spectrum over frequency, and a Doppler spectrum over time.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import prod
from typing import Self, TypeVar

import numpy as np

from chanlab.estimators.families.lmmse import statistics
from chanlab.estimators.families.lmmse.doppler import over_all_symbols
from chanlab.estimators.families.lmmse.spectrum import DelaySpectrum
from chanlab.estimators.families.lmmse.statistics import DEPTH_BELOW_NOISE, Axis
from chanlab.estimators.stages.arrays import padded
from chanlab.radio.arrays import Complex, Index, Real, squared
from chanlab.radio.capture_noise import Mask
from chanlab.radio.channel_set import ChannelSet
from chanlab.radio.factored import compress, root_of
from chanlab.radio.layout import PilotLayout

# Along time, antennas and frequency. Noise takes many more to average out than clean channels do.
_MOST_SNAPSHOTS = (1024, 256, 32)
_LEAST_SNR = 0.01  # that a sample covariance is taken to have, however much noise is subtracted


@dataclass(frozen=True)
class Cuts:
    """Noisy snapshots along one axis, at the positions that most of them were measured at."""

    values: Complex  # [trajectory, snapshot, position]; zeros stand for a missing snapshot
    positions: Index
    length: int  # of the whole axis
    noise_var: Real  # [trajectory]

    @classmethod
    def of(cls, values: Complex, measured: Mask, noise_var: Real) -> Self:
        """From snapshots along the whole axis, and where each was measured."""
        rows = measured.reshape(-1, measured.shape[2])
        patterns = Counter(map(bytes, rows[rows.any(axis=1)]))
        commonest, _ = patterns.most_common(1)[0]
        positions = np.flatnonzero(np.frombuffer(commonest, dtype=bool))
        complete = np.asarray(measured[..., positions].all(axis=2) & values.any(axis=2))
        kept = complete.any(axis=1)
        snapshots = np.ascontiguousarray((values[..., positions] * complete[..., None])[kept])
        return cls(snapshots, positions, measured.shape[2], noise_var[kept])

    @property
    def counts(self) -> Index:
        """How many snapshots each trajectory has."""
        return self.values.any(axis=2).sum(axis=1)

    def part(self, places: slice) -> Self:
        """The same snapshots at some of their positions."""
        return replace(self, values=self.values[..., places], positions=self.positions[places])

    def covariance(self) -> tuple[Complex, float]:
        """The sample covariance with its noise, and that noise, for a channel of unit power."""
        weights = 1 / (1 + self.noise_var)
        rows = (self.values * np.sqrt(weights)[:, None, None]).reshape(-1, len(self.positions))
        total = rows.T @ rows.conj()
        noise = (weights * self.noise_var) @ self.counts
        power = max(np.trace(total).real / len(total) - noise, _LEAST_SNR * noise, 1e-30)
        return total / power, float(noise / power)

    def channel_root(self) -> Complex:
        """Of the covariance less the noise, without the modes that noise alone would show."""
        covariance, noise_var = self.covariance()
        powers, vectors = np.linalg.eigh(covariance)
        # The upper edge of the Marchenko-Pastur law.
        edge = noise_var * (1 + np.sqrt(len(powers) / self.counts.sum())) ** 2
        kept = powers >= min(max(edge, 1e-7), powers[-1])
        return vectors[:, kept] * np.sqrt((powers[kept] - noise_var).clip(1e-12))

    def log_likelihoods(self, roots: Sequence[Complex], floor: float) -> Real:
        """Under each root and its own noise, at least `floor`: [trajectory, root].

        A root spans the whole axis or the `positions`. A trajectory's snapshots have independent
        noise and much the same channel, so n of them count as the square root of n.
        """
        noise_var = np.maximum(self.noise_var, floor)[:, None]
        counts = self.counts
        rows = self.values.reshape(-1, len(self.positions))
        scores = np.empty((len(self.values), len(roots)))
        for index, root in enumerate(roots):
            seen = compress(root[self.positions]) if len(root) > len(self.positions) else root
            powers = squared(seen).sum(axis=0).astype(np.float64).clip(1e-30)
            modes = rows @ (seen.conj() / np.sqrt(powers)).astype(np.complex64)
            energies = squared(modes).reshape(len(counts), -1, len(powers)).sum(axis=1)
            explained = energies / counts[:, None] * powers / (powers + noise_var) / noise_var
            scores[:, index] = (explained - np.log1p(powers / noise_var)).sum(axis=1)
        return scores * np.sqrt(counts)[:, None]

    def filtered(self, root: Complex, count: int) -> Complex:
        """The LMMSE estimate of each trajectory's first snapshots, along the whole axis."""
        seen = root[self.positions]
        gram = seen.conj().T @ seen + (self.noise_var.mean() + 1e-6) * np.eye(root.shape[1])
        return self.values[:, :count] @ (root @ np.linalg.solve(gram, seen.conj().T)).T


@dataclass(frozen=True)
class NoisySnapshots:
    """As `statistics.Snapshots`, from captures."""

    time: Cuts
    antenna: Cuts
    frequency: Cuts

    @classmethod
    def of(cls, channels: ChannelSet, layout: PilotLayout, slots: int, seed: int) -> Self | None:
        """None if no trajectory has this layout's subcarrier spacing and any power."""
        rng = np.random.default_rng(seed)
        chosen, counts = statistics.plan(channels, layout, slots, rng, _MOST_SNAPSHOTS)
        cuts: list[list[tuple[Complex, Mask]]] = [[], [], []]
        noise_var = []
        for batch in channels.take(chosen).through([layout]).at_snr(0):
            assert batch.label_noise is not None
            assert batch.labelled is not None
            usable = batch.labelled & batch.label_noise.distinct
            for values, mask, variance in zip(
                batch.truth, usable, batch.label_noise.variance, strict=True
            ):
                if not mask.any():
                    continue
                noise_var.append(variance[mask].mean())
                mask = np.broadcast_to(mask, values.shape)
                start = rng.integers(len(values) - slots + 1)
                for axis, count in zip(Axis, counts, strict=True):
                    window = slice(start, start + slots) if axis is Axis.TIME else slice(None)
                    cuts[axis].append(_cut(values[window], mask[window], axis, count, rng))
        if not noise_var:
            return None
        by_axis = []
        for by_trajectory in cuts:
            snapshots, measured = map(padded, zip(*by_trajectory, strict=True))
            by_axis.append(Cuts.of(snapshots, measured, np.array(noise_var, float)))
        return cls(*by_axis)

    def time_root(self, layout: PilotLayout) -> Complex:
        cuts = self.time
        root = cuts.channel_root()
        if len(cuts.positions) == cuts.length:
            return compress(root)
        _, noise_var = cuts.covariance()
        error = (1 + noise_var) / cuts.counts.sum() ** 0.5  # the standard error of each entry
        measured = root @ root.conj().T
        return root_of(over_all_symbols(measured, cuts.positions, cuts.length, layout, error))

    def antenna_root(self) -> Complex:
        """Antennas that share no measured place are taken for independent."""
        cuts = self.antenna
        root = cuts.channel_root()
        covariance = np.eye(cuts.length, dtype=complex)
        covariance[np.ix_(cuts.positions, cuts.positions)] = root @ root.conj().T
        return statistics.shrunk_antenna_root(covariance, len(cuts.values))

    def delay_spectrum(self, layout: PilotLayout) -> DelaySpectrum:
        middle = self.frequency.part(statistics.fitted_band(len(self.frequency.positions)))
        covariance, noise_var = middle.covariance()
        return DelaySpectrum.fit_noisy(
            covariance, noise_var, int(middle.counts.sum()), middle.positions, layout
        )

    def frequency_root(
        self, held_out: Self, spectrum: DelaySpectrum, layout: PilotLayout, floor: float
    ) -> Complex:
        """The spectrum's, and the sample covariance too if every subcarrier was measured."""
        cuts = self.frequency
        stationary = spectrum.root(layout, floor / DEPTH_BELOW_NOISE) * layout.used[:, None]
        if len(cuts.positions) < layout.used.sum() or layout.subcarriers > statistics.WIDEST_SAMPLE:
            return stationary
        measured = cuts.channel_root()
        sample = np.zeros((layout.subcarriers, measured.shape[1]), complex)
        sample[cuts.positions] = measured
        roots = statistics.blends(sample, stationary, floor)
        return roots[np.argmax(held_out.frequency.log_likelihoods(roots, floor).sum(axis=0))]


SnapshotsT = TypeVar("SnapshotsT", statistics.Snapshots, NoisySnapshots)


def _cut(
    values: Complex, mask: Mask, axis: Axis, count: int, rng: np.random.Generator
) -> tuple[Complex, Mask]:
    """Up to `count` different snapshots of [slot, antenna, symbol, subcarrier], and their masks."""
    # The snapshot's own axes go last. Time has two: slot and symbol.
    order = {Axis.TIME: (1, 3, 0, 2), Axis.ANTENNA: (0, 2, 3, 1), Axis.FREQUENCY: (0, 1, 2, 3)}[
        axis
    ]
    values = values.transpose(order)
    length = prod(values.shape[2:]) if axis is Axis.TIME else values.shape[3]
    rows = mask.transpose(order).reshape(-1, length)
    picks = rng.permutation(np.flatnonzero(rows.any(axis=1)))[:count]
    return values.reshape(-1, length)[picks].astype(np.complex64, copy=False), rows[picks]
