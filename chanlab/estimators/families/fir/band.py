"""The steps of `fir` over frequency: virtual pilots, the raised cosine, linear interpolation."""

from dataclasses import dataclass
from functools import lru_cache
from math import ceil

import numpy as np
from scipy import sparse

from chanlab.radio.arrays import Complex, Index, Real
from chanlab.radio.interpolation import neighbours
from chanlab.radio.layout import SUBCARRIERS_PER_RB, PilotLayout

_ROLL_OFF = 0.2
_FIRST_ZERO = 10  # subcarriers from the filter's peak: it passes delays of a tenth of a symbol
# The filter reaches this many subcarriers either way for each RB of the band, up to three RB.
_REACH_PER_RB = 5
_LONGEST_REACH = 15


@dataclass(frozen=True)
class _Comb:
    """Steps 3 to 5 for one set of pilot subcarriers. The matrices are banded."""

    lines: tuple[Real, Real]  # for each edge, [virtual pilot, outer pilot]
    smoothing: sparse.csr_array  # [pilot, pilot or virtual pilot]
    interpolation: sparse.csr_array  # [subcarrier, pilot]
    gain: Real  # the share of the pilots' noise variance that passes, [subcarrier]
    gain_at_pilots: float
    own_weight: float  # the mean weight of a pilot in its own smoothed value

    def __call__(self, pilots: Complex) -> tuple[Complex, Complex]:
        """[..., pilot] to the smoothed pilots, and to [..., subcarrier]."""
        columns = pilots.reshape(-1, pilots.shape[-1]).T
        low, high = self.lines
        below = _virtual_pilots(columns[: low.shape[1]], low)
        above = _virtual_pilots(columns[-high.shape[1] :], high)
        extended = np.ascontiguousarray(np.concatenate([below, columns, above]), np.complex64)
        # Real weights treat the real and imaginary parts alike.
        smoothed = self.smoothing @ extended.view(np.float32)
        whole_band = self.interpolation @ smoothed
        return (
            smoothed.view(np.complex64).T.reshape(pilots.shape),
            whole_band.view(np.complex64).T.reshape(*pilots.shape[:-1], -1),
        )


@dataclass(frozen=True)
class BandFilter:
    """A comb for each group of antennas that share their pilot subcarriers."""

    combs: tuple[tuple[list[int], _Comb], ...]
    gain: Real  # as a comb's, [antenna or 1, subcarrier]
    gain_at_pilots: float
    own_weight: float

    def __call__(self, pilots: Complex) -> tuple[Complex, Complex]:
        """[batch, slot, antenna, symbol, pilot] to the smoothed pilots, and to the whole band."""
        smoothed = np.empty(pilots.shape, np.complex64)
        whole_band = np.empty((*pilots.shape[:-1], self.gain.shape[1]), np.complex64)
        for antennas, comb in self.combs:
            smoothed[:, :, antennas], whole_band[:, :, antennas] = comb(pilots[:, :, antennas])
        return smoothed, whole_band


@lru_cache(maxsize=64)
def band_filter(layout: PilotLayout) -> BandFilter:
    """The filter over frequency for a layout's pilots."""
    antennas_of: dict[tuple[int, ...], list[int]] = {}
    for antenna, positions in enumerate(layout.pilot_subcarriers):
        antennas_of.setdefault(positions, []).append(antenna)
    combs = {positions: _comb(positions, layout.subcarriers) for positions in antennas_of}
    rows = layout.pilot_subcarriers[:1] if len(combs) == 1 else layout.pilot_subcarriers
    return BandFilter(
        combs=tuple(zip(antennas_of.values(), combs.values(), strict=True)),
        gain=np.array([combs[positions].gain for positions in rows]),
        gain_at_pilots=float(np.mean([comb.gain_at_pilots for comb in combs.values()])),
        own_weight=float(np.mean([comb.own_weight for comb in combs.values()])),
    )


def _virtual_pilots(outer: Complex, line: Real) -> Complex:
    """[outer pilot, column] to [virtual pilot, column]."""
    phase = np.unwrap(np.angle(outer), axis=0)
    return (line @ np.abs(outer)) * np.exp(1j * (line @ phase))


@lru_cache(maxsize=256)
def _comb(positions: tuple[int, ...], subcarriers: int) -> _Comb:
    pilots = np.array(positions)
    rb = ceil(subcarriers / SUBCARRIERS_PER_RB)
    reach = min(_REACH_PER_RB * rb, _LONGEST_REACH)
    # The lines go through 7, 5 or all 6 pilots of DM-RS type 1 on three or more, two or one RB.
    fitted_span = subcarriers if rb == 1 else reach - 2
    below, low = _edge(pilots - pilots[0], reach, fitted_span)
    above, high = _edge(pilots[-1] - pilots[::-1], reach, fitted_span)
    lines = (low[::-1], high[:, ::-1])
    extended = np.concatenate([pilots[0] - below[::-1], pilots, pilots[-1] + above])
    smoothing = _smoothing(pilots, extended, reach)

    left, right, right_weight = neighbours(np.arange(subcarriers), pilots)
    weights = np.stack([1 - right_weight, right_weight], axis=1)
    interpolation = _banded(weights, np.stack([left, right], axis=1), len(pilots))

    # For small noise, lines through modulus and phase are lines through the complex values.
    linearised = smoothing @ _extension(lines, len(pilots))
    gain = (interpolation @ linearised).power(2).sum(axis=1)
    own_weight = float(linearised.diagonal().mean())
    return _Comb(lines, smoothing, interpolation, gain, float(gain[pilots].mean()), own_weight)


def _edge(inward: Index, reach: int, fitted_span: int) -> tuple[Index, Real]:
    """How far outside the virtual pilots lie, and their line, [virtual pilot, outer pilot].

    `inward` is each pilot's distance from the outermost one.
    """
    # The pattern goes on with its own first two gaps, which is right for a comb and for pairs.
    gaps = np.diff(inward[:3])[::-1] if len(inward) > 1 else np.array([reach + 1])
    outward = np.resize(gaps, reach).cumsum()
    outward = outward[outward <= reach]
    fitted = inward[: max(3, np.searchsorted(inward, fitted_span, side="right"))]
    centred = fitted - fitted.mean()
    slope = centred / max(centred @ centred, 0.5)  # two adjacent pilots have 0.5, and one has 0
    line = 1 / len(fitted) + np.outer(-outward - fitted.mean(), slope)
    return outward, line.astype(np.float32)


def _smoothing(pilots: Index, extended: Index, reach: int) -> sparse.csr_array:
    """The raised cosine, [pilot, pilot or virtual pilot]. Both arguments are subcarriers."""
    x = np.arange(reach + 1) / _FIRST_ZERO
    taps = np.sinc(x) * np.cos(_ROLL_OFF * np.pi * x) / (1 - (2 * _ROLL_OFF * x) ** 2)
    first = np.searchsorted(extended, pilots - reach)
    count = np.searchsorted(extended, pilots + reach, side="right") - first
    steps = np.arange(count.max())
    columns = np.minimum(first[:, None] + steps, len(extended) - 1)
    distance = np.minimum(np.abs(extended[columns] - pilots[:, None]), reach)
    inside = steps < count[:, None]
    weights = taps[distance] * inside
    # Pilots that lie further apart than the filter is wide stay as they are: it would add noise.
    amplifies = (weights**2).sum(axis=1) > weights.sum(axis=1).clip(min=0) ** 2
    weights[amplifies] = (inside & (distance == 0))[amplifies]
    return _banded(weights / weights.sum(axis=1, keepdims=True), columns, len(extended))


def _extension(lines: tuple[Real, Real], count: int) -> sparse.csr_array:
    """Adding the virtual pilots, as a matrix [pilot or virtual pilot, pilot]."""
    low, high = lines
    width = max(low.shape[1], high.shape[1])
    weights = np.zeros((len(low) + count + len(high), width))
    columns = np.zeros(weights.shape, int)
    measured = slice(len(low), len(low) + count)
    weights[: measured.start, : low.shape[1]] = low
    columns[: measured.start] = np.arange(width)
    weights[measured, 0] = 1
    columns[measured] = np.arange(count)[:, None]
    weights[measured.stop :, width - high.shape[1] :] = high
    columns[measured.stop :] = np.arange(count - width, count)
    return _banded(weights, columns, count)


def _banded(weights: Real, columns: Index, width: int) -> sparse.csr_array:
    """A matrix whose row i has `weights[i]` in `columns[i]`."""
    kept = weights != 0
    starts = np.concatenate([[0], kept.sum(axis=1).cumsum()])
    entries = (weights[kept].astype(np.float32), columns[kept], starts)
    return sparse.csr_array(entries, shape=(len(weights), width))
