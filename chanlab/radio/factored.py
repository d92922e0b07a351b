"""The joint LMMSE filter over time, antennas and frequency, for covariances that factor.

Let the channel have the covariance p (T kron S), with T over symbols and S over (antenna,
subcarrier). Pilots lie on a product of the two axes, so the eigenvectors U of T and V of S at
the pilots diagonalise the whole problem. With their eigenvalues l and m, and the pilots Y,

    Z = U^H Y conj(V)        H = (T U) [Z p / (p l m + noise_var)] (S V)^T

at any noise level. Where all antennas share their pilots, S factors again in the same way.

A covariance C is given as a root, [position, rank], with C = root root^H. Taps are one as they
stand (steering vectors times amplitudes), and `root_of` makes one from a matrix.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from chanlab.radio.arrays import Complex, Index, Real
from chanlab.radio.arrays import squared as squared
from chanlab.radio.layout import PilotLayout
from chanlab.radio.noise import fit_noise_var, signal_power

# Modes this far below the mean power of one pilot are left out; their power counts as error.
NEGLIGIBLE = 1e-7
# Entries of the joint (antenna, subcarrier) root: 256 MiB in double precision.
_JOINT_ENTRIES = 2**24
# BLAS copies the whole matrix before a product of matrices, which so few rows do not repay.
_FEW_ROWS = 4


def root_of(covariance: Complex | Real, tolerance: float = NEGLIGIBLE) -> Complex:
    """A root of the least rank that keeps eigenvalues above `tolerance` times their mean."""
    powers, vectors = np.linalg.eigh(np.asarray(covariance, dtype=np.complex128))
    keep = _strongest(powers, tolerance * powers.mean())
    return vectors[:, keep] * np.sqrt(powers[keep].clip(0))


def compress(root: Complex, tolerance: float = NEGLIGIBLE) -> Complex:
    """As `root_of`, from another root. The columns come out orthogonal, strongest first."""
    root = root.astype(np.complex128, copy=False)
    if root.shape[1] > len(root):
        return root_of(root @ root.conj().T, tolerance)
    powers, mixing = np.linalg.eigh(root.conj().T @ root)
    return root @ mixing[:, _strongest(powers, tolerance * powers.sum() / len(root))]


def _strongest(ascending: Real, floor: float) -> Index:
    """The indices of the eigenvalues above `floor`, strongest first, and at least one."""
    return np.arange(len(ascending))[::-1][: max(1, int((ascending > floor).sum()))]


@dataclass(frozen=True)
class Modes:
    """One factor, in the basis that makes its covariance at the pilots diagonal.

    What the pilots cannot see is one last mode of power zero, so it only adds error variance.
    """

    analysis: Complex  # conj(V), [pilot, mode]
    powers: Real  # the eigenvalues, [mode]
    synthesis: Complex  # (S V)^T, [mode, position]
    footprint: Real  # each mode's share of the variance at each position, [mode, position]

    @classmethod
    def of(
        cls, root: Complex, pilots: Index, wanted: slice = slice(None), floor: float = NEGLIGIBLE
    ) -> Self:
        """The modes of one covariance.

        Args:
            root: [position, rank].
            pilots: The positions that are observed.
            wanted: The positions that are to be estimated.
            floor: Modes below this share of the mean power of a pilot are left out.
        """
        root = root.astype(np.complex128, copy=False)
        seen = root[pilots]
        if root.shape[1] > len(seen):
            powers, vectors = np.linalg.eigh(seen @ seen.conj().T)
            keep = _strongest(powers, floor * powers.mean())
            powers = powers[keep].clip(1e-30)
            vectors = vectors[:, keep]
            mixing = seen.conj().T @ vectors / np.sqrt(powers)
        else:
            powers, mixing = np.linalg.eigh(seen.conj().T @ seen)
            keep = _strongest(powers, floor * powers.sum() / len(seen))
            powers = powers[keep].clip(1e-30)
            mixing = mixing[:, keep]
            vectors = seen @ mixing / np.sqrt(powers)
        shapes = (root[wanted] @ mixing).T
        footprint = squared(shapes)
        variance = squared(root[wanted]).sum(axis=1)
        unseen = (variance - footprint.sum(axis=0)).clip(0)
        rank = len(powers)
        extra = int(unseen.max() > 1e-12 * variance.max())
        modes = cls(
            np.zeros((len(seen), rank + extra), np.complex64),
            np.zeros(rank + extra, np.float32),
            np.zeros((rank + extra, len(unseen)), np.complex64),
            np.empty((rank + extra, len(unseen)), np.float32),
        )
        modes.analysis[:, :rank] = vectors.conj()
        modes.powers[:rank] = powers
        modes.synthesis[:rank] = shapes * np.sqrt(powers)[:, None]
        modes.footprint[:rank] = footprint
        modes.footprint[rank:] = unseen
        return modes


def time_modes(root: Complex, layout: PilotLayout, slots: int) -> Modes:
    """The last slot of `root`, seen through its own pilots and those of `slots` - 1 before it."""
    starts = len(root) - layout.symbols * np.arange(slots, 0, -1)
    pilots = np.add.outer(starts, layout.pilot_symbols).ravel()
    return Modes.of(root, pilots, slice(-layout.symbols, None))


@dataclass(frozen=True)
class Space:
    """The modes over (antenna, subcarrier): two factors, or a joint one and no `antenna`."""

    antenna: Modes | None
    frequency: Modes

    @classmethod
    def of(
        cls, antenna: Complex, frequency: Complex, pilots: Index, floor: float = NEGLIGIBLE
    ) -> Self:
        """From the two roots and each antenna's pilot subcarriers, [antenna, pilot]."""
        return cls.grid([antenna], [frequency], pilots, floor)[0][0]

    @classmethod
    def grid(
        cls,
        antennas: Sequence[Complex],
        frequencies: Sequence[Complex],
        pilots: Index,
        floor: float = NEGLIGIBLE,
    ) -> list[list[Self]]:
        """As `of`, for every pair of roots. Factors are shared where they can be."""
        if (pilots == pilots[0]).all() and len(pilots) > 1:
            across = [Modes.of(root, np.arange(len(pilots))) for root in antennas]
            along = [Modes.of(root, pilots[0], floor=floor) for root in frequencies]
            return [[cls(antenna, frequency) for frequency in along] for antenna in across]
        flat = (pilots + len(frequencies[0]) * np.arange(len(pilots))[:, None]).ravel()
        return [
            [cls(None, Modes.of(np.kron(antenna, root), flat, floor=floor)) for root in frequencies]
            for antenna in antennas
        ]

    @property
    def powers(self) -> Real:
        """The eigenvalue of each joint mode, [mode]."""
        if self.antenna is None:
            return self.frequency.powers
        return np.multiply.outer(self.antenna.powers, self.frequency.powers).ravel()

    def analyse(self, pilots: Complex) -> Complex:
        """[..., antenna, pilot_subcarrier] to [..., mode]."""
        leading = pilots.shape[:-2]
        modes = _product(pilots, self.frequency.analysis)
        if self.antenna is not None:
            modes = self.antenna.analysis.T @ modes.reshape(-1, pilots.shape[-2], modes.shape[1])
        return modes.reshape(*leading, -1)

    def synthesise(self, modes: Complex) -> Complex:
        """[..., mode] to [..., antenna * subcarrier]."""
        across = self.antenna.synthesis if self.antenna else None
        return _spread(modes, across, self.frequency.synthesis)

    def variance(self, modes: Real) -> Real:
        """As `synthesise`, for the variances of the modes."""
        across = self.antenna.footprint if self.antenna else None
        return _spread(modes, across, self.frequency.footprint)


def _spread(modes: np.ndarray, antenna: np.ndarray | None, frequency: np.ndarray) -> np.ndarray:
    leading = modes.shape[:-1]
    if antenna is not None:
        modes = antenna.T @ modes.reshape(-1, len(antenna), len(frequency))
    return _product(modes, frequency).reshape(*leading, -1)


def _product(values: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """`values`, cut into rows as long as the matrix is high, times the matrix."""
    rows = values.reshape(-1, len(matrix))
    if len(rows) <= _FEW_ROWS:
        return (rows[:, None] @ matrix)[:, 0]
    return rows @ matrix


class FactoredLmmse:
    """The filter for one layout. Building it does the eigendecompositions, so keep it.

    Args:
        layout: The band and the pilots.
        time: A root over the symbols of one or more whole slots, [symbol, rank]. Its length sets
            how many slots each estimate uses.
        antenna: A root over the antennas, [antenna, rank].
        frequency: A root over the subcarriers, [subcarrier, rank].
    """

    def __init__(
        self, layout: PilotLayout, time: Complex, antenna: Complex, frequency: Complex
    ) -> None:
        self.layout = layout
        self.slots = len(time) // layout.symbols  # the most that one estimate uses
        self._time = time
        self._windows: dict[int, Modes] = {}
        groups: list[slice | Index] = [slice(None)]
        if not layout.shares_pilots and antenna.size * frequency.size > _JOINT_ENTRIES:
            # Past the size of a joint factor, only antennas that share pilots help each other.
            pattern = np.unique(layout.pilot_index, axis=0, return_inverse=True)[1]
            groups = [np.flatnonzero(pattern == each) for each in range(pattern.max() + 1)]
        # The antennas that are filtered together, and their modes.
        self.spaces = [
            (group, Space.of(antenna[group], frequency, layout.pilot_index[group]))
            for group in groups
        ]

    def estimate(
        self, values: Complex, noise_var: Real, power: float | None = 1.0
    ) -> tuple[Complex, Real]:
        """The channel and its error variance, both [batch, slot, antenna, symbol, subcarrier].

        Args:
            values: LS estimates, [batch, slot, antenna, pilot_symbol, pilot_subcarrier].
            noise_var: [batch, slot]. A slot's value also stands for the earlier slots that it uses.
            power: Scales the covariance. With None it is measured from the pilots.
        """
        shape = self.layout.channel_shape(values.shape)
        channel = np.empty(shape, np.complex64)
        error_var = np.empty(shape, np.float32)
        grid = (len(values), self.layout.symbols, -1, self.layout.subcarriers)
        for group, space in self.spaces:
            in_space = space.analyse(values[:, :, group].swapaxes(2, 3))
            for slot in range(values.shape[1]):
                window = in_space[:, max(0, slot + 1 - self.slots) : slot + 1]
                time = self.window(window.shape[1])
                modes = time.analysis.T @ window.reshape(len(values), -1, window.shape[-1])
                prior = np.multiply.outer(time.powers, space.powers)
                noise = noise_var[:, slot, None, None].astype(np.float32)
                level = signal_power(squared(modes), prior, noise) if power is None else power
                gain = level / (level * prior + noise)
                mean = time.synthesis.T @ space.synthesise(gain * modes)
                variance = time.footprint.T @ space.variance(gain * noise)
                channel[:, slot][:, group] = mean.reshape(grid).swapaxes(1, 2)
                error_var[:, slot][:, group] = variance.reshape(grid).swapaxes(1, 2)
        return channel, error_var

    def estimate_noise(self, values: Complex) -> Real:
        """The likeliest noise variance under this covariance, from the slots so far."""
        time = self.window(1)
        energies = []
        priors = []
        for group, space in self.spaces:
            modes = time.analysis.T @ space.analyse(values[:, :, group].swapaxes(2, 3))
            prior = np.multiply.outer(time.powers, space.powers)
            energies.append(squared(modes)[..., prior > 0])
            priors.append(prior[prior > 0])
        return fit_noise_var(values, np.concatenate(energies, axis=-1), np.concatenate(priors))

    def window(self, slots: int) -> Modes:
        """The modes over time of the last of so many slots."""
        if slots not in self._windows:
            self._windows[slots] = time_modes(self._time, self.layout, slots)
        return self._windows[slots]
