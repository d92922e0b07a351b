"""The hypotheses that learning starts from.

Generic ones always stay in the bank, so that a channel unlike any in the training data still finds
a fair filter. Candidates enter it only where they explain training channels.
"""

from collections.abc import Callable
from itertools import pairwise, product

import numpy as np

from chanlab.estimators.families.lmmse.spectrum import DelaySpectrum
from chanlab.radio.arrays import Complex, Real, energy
from chanlab.radio.correlation import antenna_correlation, time_correlation
from chanlab.radio.factored import root_of
from chanlab.radio.layout import PilotLayout
from chanlab.radio.profiles import FIXED_TDL, SCALED_TDL

# As a share of the subcarrier spacing. Beyond it, subcarriers interfere with each other.
_HIGHEST_DOPPLER = 0.08
_LOWEST_CYCLES = 0.004  # of Doppler shift in a window: a channel that stands still
_SPREAD_RATIO = 2.5  # between one generic exponential profile and the next
# Cells of delay spread for each 3GPP shape: finer than this many would take too long to try.
_MOST_SPREADS = 128
_SPREAD_STEP = 0.4  # from one candidate's delay spread to the next, as a share of it
_TIMINGS = 12  # mean delays at which exponential profiles are tried
_ANTENNA_CORRELATIONS = (0.05, 0.3, 0.6, 0.9, 0.99)  # alpha of TS 38.101-4
_MOST_BEAMS = 32


def generic_spectra(layout: PilotLayout) -> list[DelaySpectrum]:
    """From a flat channel to one that fills the cyclic prefix and is badly timed as well."""
    prefix_s = layout.cyclic_prefix_s
    # The spreads run from a quarter of the prefix down to a hundredth of the band's resolution.
    widest_over_narrowest = max(25 * prefix_s / _resolution_s(layout), 1)
    count = int(np.log(widest_over_narrowest) / np.log(_SPREAD_RATIO)) + 1
    spreads_s = prefix_s / 4 / _SPREAD_RATIO ** np.arange(count)
    return [
        DelaySpectrum.uniform(-0.25 * prefix_s, 1.25 * prefix_s),
        *(DelaySpectrum.uniform(0, share * prefix_s) for share in (1, 0.5, 0.25, 0)),
        *(DelaySpectrum.exponential(spread) for spread in spreads_s),
    ]


def candidate_spectra(layout: PilotLayout, snapshots: Complex) -> list[DelaySpectrum]:
    """Exponential and 3GPP profiles, over the delays and spreads that the snapshots show."""
    resolution_s = _resolution_s(layout)
    means_s, spreads_s = _delay_moments(layout, snapshots)
    # Spreads are tried from a flat channel's to a little past nearly all that were seen.
    shortest_s = 0.01 * resolution_s
    widest_seen_s = 1.2 * float(np.quantile(spreads_s, 0.99))
    longest_s = min(max(widest_seen_s, shortest_s), layout.cyclic_prefix_s / 2)

    tried_s = _grid(shortest_s, longest_s, lambda spread_s: _SPREAD_STEP * spread_s)
    found = [DelaySpectrum.exponential(spread_s) for spread_s in tried_s]
    # Measured channels start wherever the receiver's timing put them. Each timing gets a short
    # profile and a longer one.
    timings_s = np.quantile(means_s, np.linspace(0.02, 0.98, _TIMINGS))
    for mean_s, spread_s in product(timings_s, longest_s * np.array([0.04, 0.2])):
        found.append(DelaySpectrum.exponential(spread_s, mean_s - spread_s))
    for taps in FIXED_TDL.values():
        found.append(DelaySpectrum(taps.delays_s, 0 * taps.delays_s, taps.total_powers))

    # A large bank gains from narrow cells of delay spread, and a small one needs wide cells.
    narrow_s = max(0.06 * resolution_s, longest_s / _MOST_SPREADS)
    narrow = _grid(shortest_s, longest_s, lambda spread_s: min(_SPREAD_STEP * spread_s, narrow_s))
    wide = _grid(shortest_s, longest_s, lambda spread_s: min(spread_s, 4 * narrow_s))
    return found + _scaled_tdl(narrow) + _scaled_tdl(wide)


def _scaled_tdl(edges_s: list[float]) -> list[DelaySpectrum]:
    """Each 3GPP shape for each cell of delay spread, with every tap smeared over that cell."""
    found = []
    for (low_s, high_s), shape in product(pairwise(edges_s), SCALED_TDL.values()):
        centres_s = shape.delays_ns * (low_s + high_s) / 2  # these delays are for a spread of 1
        widths_s = shape.delays_ns * (high_s - low_s)
        found.append(DelaySpectrum(centres_s, widths_s, shape.total_powers))
    return found


def doppler_cycles(layout: PilotLayout, slots: int) -> Real:
    """Doppler shifts in cycles a window, as close together as its length can tell apart."""

    def step(cycles: float) -> float:
        """Slow channels are an octave apart, faster ones about a third, and the fastest less."""
        return min(cycles, 0.03 + 0.35 * cycles, 0.12 + 0.07 * cycles)

    window_s = slots * layout.symbols * layout.symbol_duration_s
    highest = _HIGHEST_DOPPLER * layout.scs_khz * 1e3 * window_s
    return np.array(_grid(_LOWEST_CYCLES, highest, step))


def time_roots(layout: PilotLayout, slots: int, cycles: Real) -> list[Complex]:
    """Jakes spectra, all generic. Stored models name them by their `cycles` and their order."""
    symbols = slots * layout.symbols
    if symbols == 1:
        return [np.ones((1, 1), complex)]
    lags = np.subtract.outer(np.arange(symbols), np.arange(symbols)) / symbols
    covariances = [time_correlation(each, lags) for each in cycles]
    if slots > 1:
        # A radio that retunes between slots loses the phase, and the past is then of no use.
        slot = np.arange(symbols) // layout.symbols
        covariances.append(covariances[len(cycles) // 3] * np.equal.outer(slot, slot))
    return [root_of(covariance) for covariance in covariances]


def candidate_antenna_roots(layout: PilotLayout) -> list[Complex]:
    """The correlation of TS 38.101-4 at several strengths, and beams to either side."""
    if layout.antennas == 1:
        return []
    shape = layout.array_shape
    found = [root_of(antenna_correlation(shape, alpha)) for alpha in _ANTENNA_CORRELATIONS]
    columns = shape[1]
    if columns == 1:
        return found
    column = np.indices(shape)[1].reshape(-1, 1)
    beam = root_of(0.99 * antenna_correlation(shape, 0.01) + 0.01 * np.eye(layout.antennas))
    beams = min(2 * columns, _MOST_BEAMS)
    return found + [beam * np.exp(2j * np.pi * column * each / beams) for each in range(beams)]


def _resolution_s(layout: PilotLayout) -> float:
    """One over the bandwidth."""
    return 1e-3 / (layout.subcarriers * layout.scs_khz)


def _grid(start: float, stop: float, step: Callable[[float], float]) -> list[float]:
    """Ends with the first value at or past `stop`."""
    values = [start]
    while values[-1] < stop:
        values.append(values[-1] + step(values[-1]))
    return values


def _delay_moments(layout: PilotLayout, snapshots: Complex) -> tuple[Real, Real]:
    """Each trajectory's mean delay and RMS spread, from the correlation of adjacent subcarriers."""
    pairs = np.flatnonzero(layout.used[:-1] & layout.used[1:])
    if not len(pairs):
        return np.zeros(1), np.zeros(1)
    lower = snapshots[..., pairs]
    upper = snapshots[..., pairs + 1]
    correlation = (upper * lower.conj()).sum(axis=(1, 2), dtype=np.complex128)
    correlation /= np.sqrt(energy(lower, 1) * energy(upper, 1)).clip(1e-30)
    radians_to_s = 1e-3 / (2 * np.pi * layout.scs_khz)
    spreads = np.sqrt(2 * (1 - np.abs(correlation)).clip(0))
    return -np.angle(correlation) * radians_to_s, spreads * radians_to_s
