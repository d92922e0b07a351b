"""`guard`: check an estimate against the pilots that it came from.

The residual at the pilots should be noise, plus the error that the model states. Where it is more,
either the pilots are noisier than was said, or the model does not fit the channel.

1. Test the residual against the given noise: at each pilot, at each delay, and overall.
2. Where that fails, measure the noise of each pilot, and test again.
3. If it now passes, the slot is `noisy`. It keeps its estimate, and its error variance is raised.
4. If it fails again, the slot is a `misfit`, and gets the estimate of `fallback`.

A residual that is unlikely but passes may come from an offset too small to measure. For a model
that is sensitive to those, it raises the error variance.

Every array here has one first axis over all slots of the batch.
"""

from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Self

import numpy as np

from chanlab.estimators.stages.align import Rotation, alignment
from chanlab.estimators.stages.arrays import Array, namespace, on_rows, skippable, squared, table
from chanlab.estimators.stages.fallback import fall_back
from chanlab.estimators.stages.noise import chance_level, noise_floor, noise_levels
from chanlab.estimators.stages.pieces import Pieces, pieces_of
from chanlab.radio.arrays import Index, Real
from chanlab.radio.layout import PilotLayout

_FALSE_ALARMS = 2e-5  # of each test, in a slot of noise alone
_NOISE_MARGIN = 1.5  # a given noise variance may be too small by this factor
_ERROR_MARGIN = 2.0  # and the model's error variance by this one
_NEGLIGIBLE_ERROR = 3e-5  # of the pilots' power
_UNLIKELY_PEAK = 0.1  # a peak that noise gives less often than this raises the error variance
# The residual shows a part of an error only: the rest lies at other delays, or between the pilots.
_ERROR_PER_PEAK = 3.0


@dataclass(frozen=True)
class Guarded:
    channel: Array  # [slot, antenna, symbol, subcarrier]
    error_var: Array  # the same axes, of length 1 where it does not vary
    misfit: Array  # true where the estimate was replaced, [slot]
    noisy: Array  # true where it was kept, though the pilots hold more noise than was said


@dataclass(frozen=True)
class Guard:
    """The check for one layout."""

    layout: PilotLayout
    noise_given: bool  # else it is the model's estimate, which includes whatever the model missed
    expects_interference: bool  # the model weighs each pilot by its own noise
    sensitive_to_offsets: bool  # it was fitted on a range of offsets, and is not aligned

    def __call__(
        self, values: Array, noise_var: Array, channel: Array, error_var: Array
    ) -> Guarded:
        """`values` are [slot, antenna, pilot_symbol, pilot], and `noise_var` is [slot]."""
        xp = namespace(values)
        pieces = pieces_of(self.layout)
        noise_var = noise_var[:, None, None]
        residual = pieces.by_pattern(self._residual(values, channel))
        allowance = self._allowance(values, error_var)
        margin = _NOISE_MARGIN if self.noise_given else np.inf
        powers = _ResidualPowers.of(residual, noise_var, pieces)
        suspect = powers.contradict(allowance, margin)
        if self.sensitive_to_offsets:
            peak_error = xp.where(suspect, 0 * powers.overall, powers.peak_error)
            error_var = error_var + (peak_error * noise_var[:, 0, 0])[:, None, None, None]
        if skippable(suspect):
            return Guarded(channel, error_var, suspect, suspect)

        levels, floor = on_rows(suspect, self._measure_noise, values, noise_var)
        (misfit,) = on_rows(suspect, self._still_contradicts, residual, levels, allowance)
        misfit = misfit & suspect
        noisy = suspect & ~misfit
        if self.expects_interference:
            noisy = noisy & (floor > noise_var)[:, 0, 0]
        flagged = misfit | noisy
        if skippable(flagged):
            return Guarded(channel, error_var, misfit, noisy)

        from_pilots = partial(_fall_back, layout=self.layout)
        fallback, fallback_var = on_rows(flagged, from_pilots, values, levels)
        raised_var = xp.maximum(error_var, fallback_var)
        error_var = xp.where(noisy[:, None, None, None], raised_var, error_var)
        error_var = xp.where(misfit[:, None, None, None], fallback_var, error_var)
        channel = xp.where(misfit[:, None, None, None], fallback, channel)
        return Guarded(channel, error_var, misfit, noisy)

    def _residual(self, values: Array, channel: Array) -> Array:
        """The pilots less the estimate there; zero in the gaps of scattered pilots."""
        layout = self.layout
        places, sent = _pilot_places(layout)
        flat = channel.reshape(-1, layout.antennas * layout.symbols * layout.subcarriers)
        residual = values - flat[:, places]
        return residual if sent is None else residual * table(sent, values)

    def _allowance(self, values: Array, error_var: Array) -> Array:
        """The error at the pilots that is no contradiction, [slot, 1, 1]."""
        if error_var.shape[2] > 1:
            error_var = error_var[:, :, list(self.layout.pilot_symbols)]
        stated_error = error_var.mean(axis=(1, 2, 3))
        power = squared(values).mean(axis=(1, 2, 3))
        return (_ERROR_MARGIN * stated_error + _NEGLIGIBLE_ERROR * power)[:, None, None]

    def _still_contradicts(self, residual: Array, levels: Array, allowance: Array) -> tuple[Array]:
        powers = _ResidualPowers.of(residual, levels, pieces_of(self.layout))
        return (powers.contradict(allowance, _NOISE_MARGIN),)

    def _measure_noise(self, values: Array, noise_var: Array) -> tuple[Array, Array]:
        """Each pilot's noise, [slot, pattern, pilot], and the floor under it, [slot, 1, 1]."""
        pieces = pieces_of(self.layout)
        rows = pieces.by_pattern(_centred(values, self.layout)[0])
        floor = noise_floor(rows, pieces)
        if self.noise_given:
            floor = namespace(values).where(floor > _NOISE_MARGIN * noise_var, floor, noise_var)
        return noise_levels(rows, floor, pieces), floor


def measured_noise_var(values: Array, layout: PilotLayout) -> Array:
    """The noise variance of each slot, whatever the offsets, and without any interferer."""
    pieces = pieces_of(layout)
    return noise_floor(pieces.by_pattern(_centred(values, layout)[0]), pieces)[:, 0, 0]


@dataclass(frozen=True)
class _ResidualPowers:
    """The power of a residual over that of the noise, [slot]."""

    overall: Array
    worst_pilot: Array
    worst_delay: Array
    noise: Array  # [slot, pattern or 1, pilot or 1]
    pieces: Pieces

    @classmethod
    def of(cls, residual: Array, noise: Array, pieces: Pieces) -> Self:
        xp = namespace(residual)
        whitened = residual / xp.sqrt(noise[:, :, None])
        by_pilot = squared(whitened).mean(axis=2)
        by_delay = pieces.periodogram(pieces.cut(whitened)).mean(axis=(1, 2))
        return cls(
            overall=by_pilot.mean(axis=(1, 2)),
            worst_pilot=xp.amax(by_pilot, axis=(1, 2)),
            worst_delay=xp.amax(by_delay, axis=1),
            noise=noise,
            pieces=pieces,
        )

    def contradict(self, allowance: Array, margin: float) -> Array:
        """Whether the residual is too strong at some pilot, at some delay, or overall.

        The noise may be up to `margin` times what was assumed, and `allowance` is error besides.
        """
        pieces = self.pieces
        pilots = pieces.patterns * len(pieces.origins)
        level = self.overall.clip(min=1, max=margin)
        error = (allowance / self.noise).mean(axis=(1, 2))
        # At worst the model's error lies at one delay, where a piece adds it up coherently.
        delay_limit = level * self._chance_at_any_delay(_FALSE_ALARMS) + error * pieces.length
        pilot_limit = (level + error) * chance_level(pieces.rows, _FALSE_ALARMS / pilots)
        overall_limit = (level + error) * chance_level(pieces.rows * pilots, _FALSE_ALARMS)
        return (
            (self.worst_delay > delay_limit)
            | (self.worst_pilot > pilot_limit)
            | (self.overall > overall_limit)
        )

    @property
    def peak_error(self) -> Array:
        """The error, over the noise, that an unlikely peak at one delay stands for."""
        excess = (self.worst_delay - self._chance_at_any_delay(_UNLIKELY_PEAK)).clip(min=0)
        return _ERROR_PER_PEAK * excess / self.pieces.length

    def _chance_at_any_delay(self, probability: float) -> float:
        pieces = self.pieces
        snapshots = pieces.patterns * pieces.count * pieces.rows
        return chance_level(snapshots, probability / pieces.bins)


def _centred(values: Array, layout: PilotLayout) -> tuple[Array, Rotation]:
    """Each slot aligned by itself."""
    rotation = alignment(values[:, None], layout)
    return rotation.off_pilots(values[:, None])[:, 0], rotation


def _fall_back(values: Array, levels: Array, layout: PilotLayout) -> tuple[Array, Array]:
    centred, rotation = _centred(values, layout)
    channel, error_var = fall_back(centred, levels, layout)
    return rotation.onto_grid(channel[:, None])[:, 0], error_var


@lru_cache(maxsize=128)
def _pilot_places(layout: PilotLayout) -> tuple[Index, Real | None]:
    """Each pilot's index in a flat slot; and for scattered pilots, which were really sent."""
    rows = np.add.outer(layout.symbols * np.arange(layout.antennas), layout.pilot_symbols)
    places = layout.subcarriers * rows[..., None] + layout.pilot_index[:, None]
    if not layout.scattered:
        return places, None
    return places, layout.pilot_mask.ravel()[places].astype(np.float32)
