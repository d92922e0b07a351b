"""The noise of a captured trajectory, measured well enough to score with.

A blind score subtracts the noise from a residual that may be thirty times the error, so a bias of
1% matters. The noise is therefore measured with no model of the channel and no threshold on taps:

1. Each slot is turned so that its strongest delay is zero, whatever its timing.
2. All that delays in a generous window can explain is projected out, at the very subcarriers that
   were measured. What remains is noise, in a known number of dimensions.
3. Subcarriers whose remainder stands out hold an interferer or a spur, and are left out.
4. The window is widened while that lowers the result by more than chance would.
"""

from dataclasses import dataclass
from functools import lru_cache
from math import ceil

import numpy as np
from scipy import fft, ndimage
from scipy.special import gammainccinv

from chanlab.radio.arrays import Complex, Index, Mask, Real, squared
from chanlab.radio.layout import NR_PREFIX_SHARE, PilotLayout

# Each window reaches so many cyclic prefixes past the strongest delay, and half as far before it.
# Beside it stands the share of the channel's power that a mode needs to be projected out.
_WINDOWS = ((0.25, 1e-3), (0.5, 1e-3), (1.0, 1e-4), (1.8, 1e-6), (3.0, 1e-7))
_USUAL_WINDOW = 2  # narrower ones serve only where the pilots are too sparse for it
_LEAST_QUIET_SHARE = 0.1  # of the dimensions, for a window to be of use
_WIDENING_DEVIATIONS = 3.5  # a fall by fewer standard deviations may be chance
_PIECE = 160  # subcarriers that are projected together, which bounds the matrices
_DISTURBED_WIDTHS = (1, 6, 24, 72)  # in subcarriers: a spur, and interferers of up to some RB
_FALSE_ALARMS = 1e-3  # of disturbed subcarriers, in a trajectory
_MOST_ROUNDS = 8  # of the search for them
_MOST_DISTURBED = 0.5  # of the band; what covers more is the noise itself
_DELAY_OVERSAMPLING = 4
_DELAY_SMOOTHING = 0.1  # of the prefix, so that a cluster of paths outweighs a single peak
_NEAR_ZERO_PREFERENCE = 0.1  # decides between the equally strong repetitions of a comb
_LEAKED_SHARE = 1e-5  # of the power: so faint a remainder may be the channel's own


@dataclass(frozen=True)
class Copies:
    """Despreading puts the mean of two or four pilots on each of them, so they share their noise.

    Both arrays are [antenna, symbol, subcarrier].
    """

    first: Index  # the flat index of the first place that holds the same value
    count: Index  # how many places hold it

    @property
    def distinct(self) -> Mask:
        """True for the first place of each value."""
        return self.first == np.arange(self.first.size).reshape(self.first.shape)

    @classmethod
    def find(cls, values: Complex, measured: Mask) -> "Copies | None":
        """From [slot, antenna, symbol, subcarrier]; None if each value is its own measurement."""
        places = np.flatnonzero(measured)
        _, symbols, subcarriers = np.unravel_index(places, measured.shape)
        antennas = places // measured[0].size
        first = np.arange(measured.size)
        flat = values.reshape(len(values), -1)
        for order in (places, places[np.lexsort((symbols, subcarriers, antennas))]):
            along = flat[:, order]
            same = (along[:, 1:] == along[:, :-1]).all(axis=0) & along[:, 1:].any(axis=0)
            # Coarse integers are equal now and then. Despread values are so in every pair.
            if 0.4 * len(order) < same.sum() <= 0.5 * len(order):
                first[order[1:][same]] = first[order[:-1][same]]
        count = np.bincount(first)[first]
        if count.max() == 1:
            return None
        return cls(first.reshape(measured.shape), count.reshape(measured.shape))


@dataclass(frozen=True)
class MeasuredNoise:
    """Variances are those of one value before any despreading, as `Observation` takes them."""

    variance: float
    check: float  # the same from a wider window, into which less of the channel can leak
    dimensions: float  # that `variance` is the mean over: its relative error is 1 / sqrt of this
    disturbed: Mask  # [subcarrier]


@dataclass(frozen=True)
class _Piece:
    """Rows that were measured on the same run of subcarriers."""

    subcarriers: Index
    values: Complex  # [row, subcarrier]
    prefix: float  # the cyclic prefix, as a share of the symbol without it

    def channel_basis(self, window: int) -> Complex:
        """The directions that a channel within the window can take, [subcarrier, direction]."""
        offsets = tuple((self.subcarriers - self.subcarriers[0]).tolist())
        return _channel_basis(offsets, self.prefix, window)

    def remainder(self, window: int, disturbed: Mask) -> tuple[Index, Real, Real]:
        """The subcarriers that count, and each one's energy and dimensions outside the window."""
        basis = self.channel_basis(window)
        kept = ~disturbed[self.subcarriers]
        values = self.values
        if not kept.all():
            basis = np.linalg.qr(basis[kept])[0]
            values = values[:, kept]
        rest = values - (values @ basis.conj()) @ basis.T
        dimensions = len(values) * (1 - squared(basis).sum(axis=1)).clip(0)
        return self.subcarriers[kept], squared(rest).sum(axis=0), dimensions


def measure_noise(values: Complex, measured: Mask, layout: PilotLayout) -> MeasuredNoise | None:
    """Measure the noise of one trajectory.

    Args:
        values: LS values, [slot, antenna, symbol, subcarrier].
        measured: The places that hold one, [antenna, symbol, subcarrier].
        layout: Gives the cyclic prefix and the precoder groups.

    Returns:
        None if the measured subcarriers are so few or so far apart that a channel could fill them.
    """
    if copies := Copies.find(values, measured):
        measured = measured & copies.distinct
        values = values * np.sqrt(copies.count)
    pieces = _pieces(values, measured, layout)
    windows = _usable_windows(pieces)
    if len(windows) < 2:
        return None
    disturbed = _find_disturbed(pieces, windows[1], layout.subcarriers)

    def level(window: int) -> tuple[float, float]:
        energies, dimensions = _remainders(pieces, window, disturbed)
        total = max(float(dimensions.sum()), 1.0)
        return float(energies.sum()) / total, total

    variance, dimensions = level(windows[0])
    for window in windows[1:]:
        wider_variance, wider_dimensions = level(window)
        chance = _WIDENING_DEVIATIONS * np.sqrt(max(1 / wider_dimensions - 1 / dimensions, 0))
        if variance - wider_variance <= chance * variance:
            return MeasuredNoise(variance, wider_variance, dimensions, disturbed)
        fall = wider_variance / variance
        variance = wider_variance
        dimensions = wider_dimensions
    # It fell up to the widest window, and might fall as far again.
    return MeasuredNoise(variance, variance * fall, dimensions, disturbed)


def strongest_delay(values: Complex, layout: PilotLayout) -> Real:
    """The strongest delay of each slot in cycles a subcarrier, [slot].

    `values` are [slot, row, subcarrier], with zeros in the gaps. A comb of pilots shows each delay
    several times, and the one nearest to zero is taken.
    """
    size = fft.next_fast_len(_DELAY_OVERSAMPLING * layout.subcarriers)
    size += -size % 12  # so that the repetitions of the usual combs fall on bins
    spectrum = squared(fft.ifft(values, size)).sum(axis=1)
    width = max(_DELAY_SMOOTHING * _prefix_share(layout) * size, 1.0)
    spectrum = ndimage.gaussian_filter1d(spectrum, width, mode="wrap")
    delays = fft.fftfreq(size)
    return delays[np.argmax(spectrum * (1 - _NEAR_ZERO_PREFERENCE * np.abs(delays)), axis=1)]


def _prefix_share(layout: PilotLayout) -> float:
    """A grid with a short prefix or none still has channels as long as NR's."""
    return max(layout.cyclic_prefix_share, NR_PREFIX_SHARE)


def _pieces(values: Complex, measured: Mask, layout: PilotLayout) -> list[_Piece]:
    """The values with their strongest delay at zero, cut at precoder edges and to `_PIECE`."""
    patterns = measured.reshape(-1, layout.subcarriers)
    occupied = patterns.any(axis=1)
    patterns = patterns[occupied]
    rows = values.reshape(len(values), -1, layout.subcarriers)[:, occupied] * patterns
    rows = rows.astype(np.complex128)
    cycles = strongest_delay(rows, layout)[:, None, None] * np.arange(layout.subcarriers)
    rows *= np.exp(2j * np.pi * cycles)

    by_pattern: dict[bytes, list[int]] = {}
    for index, pattern in enumerate(patterns):
        by_pattern.setdefault(pattern.tobytes(), []).append(index)
    pieces = []
    for members in by_pattern.values():
        alike = rows[:, members].reshape(-1, layout.subcarriers)
        alike = alike[alike.any(axis=1)]  # a dead antenna or a lost slot holds no noise either
        subcarriers = np.flatnonzero(patterns[members[0]])
        for group in np.split(subcarriers, np.searchsorted(subcarriers, layout.precoder_edges)):
            if len(group) == 0:
                continue
            for run in np.array_split(group, ceil(len(group) / _PIECE)):
                pieces.append(_Piece(run, alike[:, run], _prefix_share(layout)))
    return pieces


def _usable_windows(pieces: list[_Piece]) -> list[int]:
    """The window to start from, and the wider ones that still leave room for noise."""
    total = sum(len(piece.subcarriers) for piece in pieces)
    usable = []
    for window in range(len(_WINDOWS)):
        taken = sum(piece.channel_basis(window).shape[1] for piece in pieces)
        if taken <= (1 - _LEAST_QUIET_SHARE) * total:
            usable.append(window)
    # One wider window must remain, to check the first against.
    first = max(0, min(_USUAL_WINDOW, len(usable) - 2))
    return usable[first:]


def _remainders(pieces: list[_Piece], window: int, disturbed: Mask) -> Real:
    """What lies outside the window, summed over the pieces: [(energy, dimensions), subcarrier]."""
    sums = np.zeros((2, len(disturbed)))
    for piece in pieces:
        subcarriers, energies, dimensions = piece.remainder(window, disturbed)
        sums[:, subcarriers] += energies, dimensions
    return sums


def _find_disturbed(pieces: list[_Piece], window: int, subcarriers: int) -> Mask:
    """The worst first: the projection spreads a strong interferer over its neighbours."""
    disturbed = np.zeros(subcarriers, dtype=bool)
    false_alarm_rate = _FALSE_ALARMS / subcarriers
    least_level = _LEAKED_SHARE * max(
        squared(piece.values).sum() / max(piece.values.size, 1) for piece in pieces
    )
    for _ in range(_MOST_ROUNDS):
        energies, dimensions = _remainders(pieces, window, disturbed)
        if not energies.any():
            break
        level = max(energies.sum() / dimensions.sum(), least_level)
        quiet_share = dimensions.sum() / sum(
            piece.values[:, ~disturbed[piece.subcarriers]].size for piece in pieces
        )
        found = disturbed.copy()
        for width in _DISTURBED_WIDTHS:
            seen, count = width * ndimage.uniform_filter1d(
                np.stack([energies, dimensions]), width, mode="constant"
            )
            # A single subcarrier's remainder has more degrees of freedom than dimensions.
            freedom = np.maximum(count / (quiet_share if width == 1 else 1), 1)
            ratio = seen / (level * np.maximum(count, 0.1))
            # Past the cheap test, few places are left for the exact one.
            at = np.flatnonzero(ratio > np.maximum(1 + 4 / np.sqrt(freedom), 0.6 * ratio.max()))
            centres = np.zeros(subcarriers, dtype=bool)
            centres[at] = ratio[at] * freedom[at] > gammainccinv(freedom[at], false_alarm_rate)
            found |= ndimage.maximum_filter1d(centres, width)
            if width > 1 and centres.any():
                break
        if found.sum() == disturbed.sum() or found.mean() > _MOST_DISTURBED:
            break
        disturbed = found
    return disturbed


@lru_cache(maxsize=256)
def _channel_basis(subcarriers: tuple[int, ...], prefix: float, window: int) -> Complex:
    """Orthonormal directions, [subcarrier, direction], that hold all delays of the window."""
    reach, tolerance = _WINDOWS[window]
    earliest = -0.5 * reach * prefix
    latest = reach * prefix
    lags = np.subtract.outer(subcarriers, subcarriers)
    powers, vectors = np.linalg.eigh(np.sinc(lags * (latest - earliest)))
    to_middle = np.exp(-1j * np.pi * (latest + earliest) * np.array(subcarriers))
    return to_middle[:, None] * vectors[:, powers > tolerance]
