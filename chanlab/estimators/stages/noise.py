"""Each pilot's noise, from the pilots alone and with no model of the channel.

Pilots are [slot, pattern, row, pilot], as `Pieces.by_pattern` gives them, with the mean slope off.
"""

from functools import lru_cache

from scipy.special import gammainccinv

from chanlab.estimators.stages.arrays import TINY, Array, namespace, squared, table
from chanlab.estimators.stages.pieces import Pieces

_FLOOR_STEPS = 4
# The share of clean pilots that may be taken for disturbed ones.
_FALSE_HITS = 2e-3
# The smaller of two means over n values falls short of their expectation by about this / sqrt(n).
_MINIMUM_BIAS = 0.45
# A disturbed pilot's noise over its roughness, and the most that a pilot beside it is given.
_HIT_FACTOR = 2
_BESIDE_HIT_FACTOR = 8


@lru_cache(maxsize=1024)
def chance_level(count: int, probability: float) -> float:
    """The mean power that `count` values of unit noise exceed with this probability."""
    return float(gammainccinv(count, probability) / count)


def floor_of(powers: Array, count: float) -> Array:
    """The level of the lowest powers along the last axis, each a mean over `count` values.

    A power p counts by exp(-p / level), so that signal and interference drop out as the level
    settles. For noise alone, that weighted mean is count / (count + 1) of the level.
    """
    xp = namespace(powers)
    powers = powers + TINY
    # The geometric mean, less its bias, is the start.
    level = xp.exp(xp.log(powers).mean(axis=-1, keepdims=True) + 0.5 / count)
    for _ in range(_FLOOR_STEPS):
        weights = xp.exp(-powers / level)
        weighted = (weights * powers).sum(axis=-1, keepdims=True)
        level = (1 + 1 / count) * weighted / weights.sum(axis=-1, keepdims=True)
    return level


def roughness(values: Array) -> Array:
    """Half the squared distance of each pilot from the nearer of its neighbours, [..., pilot].

    Noise sets a pilot apart from both of them. A step, as between two precoders, does not.
    """
    xp = namespace(values)
    if values.shape[-1] == 1:
        return squared(values).mean(axis=-2)
    steps = squared(values[..., 1:] - values[..., :-1]).mean(axis=-2) / 2
    below = xp.concatenate([steps[..., :1], steps], axis=-1)
    above = xp.concatenate([steps, steps[..., -1:]], axis=-1)
    return xp.minimum(below, above) / (1 - _MINIMUM_BIAS / int(values.shape[-2]) ** 0.5)


def noise_floor(values: Array, pieces: Pieces) -> Array:
    """The variance of the noise that all pilots share, [slot, 1, 1].

    The emptiest delays show it, and so do the smoothest pilots. The channel can only add to either.
    """
    xp = namespace(values)
    spectra = pieces.periodogram(pieces.cut(values) * table(pieces.taper, values))
    by_delay = floor_of(
        spectra.reshape(-1, pieces.patterns * pieces.count * pieces.bins), pieces.rows
    )
    by_pilot = floor_of(
        roughness(values).reshape(-1, pieces.patterns * len(pieces.origins)), pieces.rows
    )
    return xp.minimum(by_delay, by_pilot)[..., None]


def noise_levels(values: Array, floor: Array, pieces: Pieces) -> Array:
    """[slot, pattern, pilot]: the `floor`, and more where an interferer or a spur has hit."""
    xp = namespace(values)
    rough = roughness(values)
    typical = xp.maximum(floor_of(rough, pieces.rows), floor)
    is_hit = rough > chance_level(pieces.rows, _FALSE_HITS) * typical
    hit = xp.where(is_hit, _HIT_FACTOR * rough, 0 * rough)
    # By chance, a pilot inside an interferer may lie near its neighbour. It still gets their level.
    padded = xp.concatenate([0 * hit[..., :1], hit, 0 * hit[..., :1]], axis=-1)
    beside = xp.maximum(padded[..., :-2], padded[..., 2:])
    return xp.maximum(xp.maximum(hit, xp.minimum(beside, _BESIDE_HIT_FACTOR * rough)), floor)
