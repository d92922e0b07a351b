"""Timing and frequency offsets, as the pilots show them.

A delay is a phase that falls over the subcarriers: the *slope*, in radians a subcarrier. A
frequency offset is a phase that grows over the symbols: the *turn*, in radians a symbol.
Pilots are [..., antenna, pilot_symbol, pilot_subcarrier], and results have the leading axes.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from chanlab.estimators.stages.arrays import TINY, Array, namespace, phasor, squared, table
from chanlab.radio.layout import PilotLayout

# The delays that must be told apart, in cyclic prefixes: one for the channel, the rest for timing.
_DELAY_SPAN = 2.33
# Each refinement of a slope compares pilots this many times as far apart as the one before.
_LAG_GROWTH = 6
# The variance of a turn before any pilot is seen: that of offsets up to 1 kHz at 30 kHz.
_PRIOR_TURN_VAR = 0.13**2
# A pilot with more than this many times the geometric mean power is taken to hold an interferer.
_STRONGEST_PILOT = 3


@dataclass(frozen=True)
class Lag:
    """The pairs of pilots that lie a given number of subcarriers apart."""

    pilots: int  # how many places on the pilot axis separate the two
    subcarriers: int
    valid: np.ndarray  # false for pairs across a gap, [antenna or 1, 1, pair]

    def correlation(self, values: Array) -> Array:
        """The sum over these pairs of the upper pilot times the lower one's conjugate."""
        products = values[..., self.pilots :] * values[..., : -self.pilots].conj()
        return (products * table(self.valid, values)).sum(axis=(-3, -2, -1))


def longest_step(layout: PilotLayout) -> int:
    """In subcarriers: samples of the channel that lie further apart confuse plausible delays."""
    return max(1, int(1 / (_DELAY_SPAN * layout.cyclic_prefix_share)))


def pilot_patterns(layout: PilotLayout) -> np.ndarray:
    """Subcarrier of each pilot: [1, pilot] if the antennas share them, else [antenna, pilot]."""
    rows = layout.pilot_subcarriers
    return np.array(rows[:1] if layout.shares_pilots else rows)


@lru_cache(maxsize=256)
def lags(layout: PilotLayout) -> tuple[Lag, ...]:
    """The longest lag that is not ambiguous, then longer ones up to two thirds of the band."""
    positions = pilot_patterns(layout)
    count = positions.shape[1]

    def lag(pilots: int) -> Lag:
        distances = positions[:, pilots:] - positions[:, :-pilots]
        commonest = int(np.bincount(distances.ravel()).argmax())
        return Lag(pilots, commonest, (distances == commonest)[:, None].astype(np.float32))

    if count == 1:
        return ()
    step = longest_step(layout)
    short = [lag(pilots) for pilots in range(1, min(step, count - 1) + 1)]
    allowed = [each for each in short if each.subcarriers <= step] or short[:1]
    ladder = [max(allowed, key=lambda each: each.subcarriers * each.valid.mean())]
    while True:
        growth = min(_LAG_GROWTH, 2 * count // (3 * ladder[-1].pilots))
        if growth <= 1:
            return tuple(ladder)
        ladder.append(lag(growth * ladder[-1].pilots))


def limited(values: Array) -> Array:
    """Pilots that are far stronger than the rest are turned down: they hold an interferer."""
    xp = namespace(values)
    power = squared(values).mean(axis=(-3, -2), keepdims=True) + TINY
    typical = xp.exp(xp.log(power).mean(axis=-1, keepdims=True))
    return values * (_STRONGEST_PILOT * typical / power).clip(max=1)


def mean_slope(values: Array, layout: PilotLayout, refined: bool = False) -> Array:
    """The slope of the mean delay. Values that hold a single delay can have it `refined`."""
    xp = namespace(values)
    slope = 0 * values.real[..., 0, 0, 0]
    ladder = lags(layout) if refined else lags(layout)[:1]
    for lag in ladder:
        remainder = lag.correlation(values) * phasor(-lag.subcarriers * slope)
        slope = slope + xp.angle(remainder) / lag.subcarriers
    return slope


def slope_error(values: Array, layout: PilotLayout) -> Array:
    """The standard error that noise gives `mean_slope`."""
    energy = squared(values).sum(axis=(-3, -2, -1)) + TINY
    if not lags(layout):
        return 0 * energy + np.pi
    lag = lags(layout)[0]
    share = float(lag.valid.mean(axis=0).sum()) / len(layout.pilot_subcarriers[0])
    pairs = share * layout.antennas * len(layout.pilot_symbols) * len(layout.pilot_subcarriers[0])
    coherence = squared(lag.correlation(values) / (share * energy))
    return namespace(values).sqrt(_angle_var(coherence, pairs)) / lag.subcarriers


def _angle_var(coherence: Array, pairs: Array | float) -> Array:
    """The variance of a correlation's angle. `coherence` is its normalised squared magnitude."""
    return (1 - coherence).clip(min=0) / (2 * pairs * coherence + 1e-6)


def symbol_correlations(values: Array) -> Array:
    """The mean product of each pilot symbol with the one before, [..., pilot_symbol - 1]."""
    return (values[..., 1:, :] * values[..., :-1, :].conj()).mean(axis=(-3, -1))


def turn_of(correlations: Array, angle_var: Array, layout: PilotLayout) -> tuple[Array, Array]:
    """The posterior mean of the turn, and the share of its prior variance that is left.

    `angle_var` is that of the phase between the first and the last pilot symbol. The symbols
    between them only serve to count whole turns.
    """
    span = layout.pilot_symbols[-1] - layout.pilot_symbols[0]
    measured = namespace(correlations).angle(correlations).sum(axis=-1) / span
    prior_share = angle_var / (angle_var + _PRIOR_TURN_VAR * span**2)
    return (1 - prior_share) * measured, prior_share


def mean_turn(values: Array, layout: PilotLayout, over_slots: bool = False) -> tuple[Array, Array]:
    """The turn and the standard error that noise gives it, both [batch, slot].

    They are from each slot alone, or `over_slots` from all those up to it.
    """
    xp = namespace(values)
    power = squared(values).mean(axis=(-3, -2, -1))
    if len(layout.pilot_symbols) == 1:
        return 0 * power, 0 * power + _PRIOR_TURN_VAR**0.5
    correlations = symbol_correlations(values)
    pairs = layout.antennas * len(layout.pilot_subcarriers[0])
    if over_slots:
        correlations = xp.cumsum(correlations, axis=1)
        power = xp.cumsum(power, axis=1)
        pairs = pairs * table(np.arange(int(power.shape[1])) + 1, power)
    coherence = squared(correlations / (power[..., None] + TINY)).mean(axis=-1)
    turn, prior_share = turn_of(correlations, _angle_var(coherence, pairs), layout)
    return turn, xp.sqrt(_PRIOR_TURN_VAR * prior_share)
