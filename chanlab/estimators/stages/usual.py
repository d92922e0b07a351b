"""The offsets that a model was fitted on, and the removal of others, as part of `guard`.

A filter can fit pilots with an offset that it never met and still be wrong between them, so no
residual would show it. The remedy is to bring the pilots to where the training channels were.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from math import prod
from typing import Self

import numpy as np

from chanlab.estimators.stages.align import Rotation
from chanlab.estimators.stages.arrays import Array, namespace, skippable, table
from chanlab.estimators.stages.first_path import first_path_s
from chanlab.estimators.stages.offsets import limited, mean_slope, mean_turn, slope_error
from chanlab.radio.arrays import Complex, Real, energy
from chanlab.radio.channel_set import ChannelSet
from chanlab.radio.layout import PilotLayout

_MEASURED_VALUES = 2**24  # of the training channels: more would change the result little
_FEWEST_TRAJECTORIES = 16
# An offset counts only as far as it stands this many standard errors out of the noise.
_STANDARD_ERRORS = 2.5
# In units of the usual change: none of a turn is removed up to the first, all from the second.
_UNUSUAL_TURN = (2.2, 3.0)
# Radians between the outer pilot symbols. Fading that often goes so far can pass for any offset.
_CLEAREST_ANGLE = 2.0
# An offset draws a warning at this multiple of the largest in training. Fades give long tails.
_RULED_OUT = 3.0
# Smaller differences do not matter: 25 Hz at 30 kHz, and a fiftieth of the cyclic prefix.
_LEAST_CHANGE = 0.006
_LEAST_DELAY = 0.02
# A few fast channels among many slow ones are usual too: the fastest counts by this share.
_FASTEST_SHARE = 0.1


@dataclass(frozen=True)
class UsualOffsets:
    """The offsets of the training channels. A stored model holds these fields by name.

    Turns are in radians a symbol. The fields in seconds describe the mean delay of a slot.
    """

    change: float  # the RMS change of the channel in one symbol, over its RMS
    largest_turn: float
    earliest_s: float
    early_s: float  # 1 in 100 slots is earlier
    middle_s: float  # the median
    latest_s: float
    deviation_s: float  # half the range from the 16th to the 84th percentile

    @classmethod
    def of(cls, channels: ChannelSet) -> Self | None:
        """Measured on a sample of the channels; None if there are too few to tell."""
        count = max(
            _FEWEST_TRAJECTORIES, _MEASURED_VALUES // prod(channels.scenario.trajectory_shape)
        )
        sample = channels.take(np.random.default_rng(0).permutation(len(channels))[:count])
        read = _of_channels if channels.has_truth else _of_captures
        by_trajectory = []
        by_slot = []
        for layout in channels.layouts:
            for pilots, change_energy, energies in read(sample, layout):
                by_trajectory.append([change_energy, energies])
                delay_s = mean_slope(pilots, layout) / _slope_of_a_second(layout)
                by_slot.append([mean_turn(pilots, layout)[0].ravel(), delay_s.ravel()])
        if len(sample) < _FEWEST_TRAJECTORIES:
            return None
        changes, powers = np.concatenate(by_trajectory, axis=1)
        turns, delays_s = np.concatenate(by_slot, axis=1).astype(np.float64)
        squared_change = max(changes.mean(), _FASTEST_SHARE * changes.max(), 0)
        change = squared_change / max(powers.mean(), 1e-30)
        earliest, early, low, middle, high, latest = np.percentile(
            delays_s, [0, 1, 16, 50, 84, 100]
        )
        least_s = _LEAST_DELAY * channels.layouts[0].cyclic_prefix_s
        return cls(
            change=max(float(change) ** 0.5, _LEAST_CHANGE),
            largest_turn=max(float(np.abs(turns).max()), _LEAST_CHANGE),
            earliest_s=float(earliest),
            early_s=float(early),
            middle_s=float(middle),
            latest_s=float(latest),
            deviation_s=max(float(high - low) / 2, least_s),
        )

    def excess(self, values: Array, layout: PilotLayout) -> tuple[Rotation | None, Array]:
        """What to take off the pilots, if anything, and the slots that training rules out."""
        values = limited(values)
        turn, too_fast = self._excess_turn(values, layout)
        slope, mistimed = self._excess_slope(values[:, :1], layout)
        if skippable((turn != 0) | (slope != 0)):
            return None, too_fast | mistimed
        at_start = layout.symbols * (namespace(values).cumsum(turn, axis=1) - turn)
        within_slot = turn[..., None] * table(np.arange(layout.symbols), values)
        return Rotation(layout, at_start[..., None] + within_slot, slope), too_fast | mistimed

    def _excess_turn(self, values: Array, layout: PilotLayout) -> tuple[Array, Array]:
        """The turn to take off, and whether training rules it out, both [batch, slot]."""
        turn, error = mean_turn(values, layout, over_slots=True)
        low, high = _UNUSUAL_TURN
        span = layout.pilot_symbols[-1] - layout.pilot_symbols[0]
        if high * self.change * span > _CLEAREST_ANGLE:
            return 0 * turn, error < 0  # false everywhere
        least_turn = namespace(values).abs(turn) - _STANDARD_ERRORS * error
        share = ((least_turn / self.change - low) / (high - low)).clip(min=0, max=1)
        return share * turn, least_turn > _RULED_OUT * max(self.largest_turn, self.change)

    def _excess_slope(self, first_slot: Array, layout: PilotLayout) -> tuple[Array, Array]:
        """The slope to take off, and whether training rules it out, both [batch, 1].

        All slots get one shift, which keeps their history. A late channel fares better than an
        early one, whose first paths no filter expects, so it is put somewhat after the middle.
        For the same reason, no channel is moved so far that its first path comes before zero.
        """
        xp = namespace(first_slot)
        unit = _slope_of_a_second(layout)
        delay_s = mean_slope(first_slot, layout) / unit
        uncertainty_s = _STANDARD_ERRORS * slope_error(first_slot, layout) / -unit

        def outside(earliest_s: float, latest_s: float) -> Array:
            too_early = delay_s + uncertainty_s < earliest_s - self.deviation_s
            return too_early | (delay_s - uncertainty_s > latest_s + self.deviation_s)

        unusual = outside(self.early_s, self.latest_s)
        excess_s = delay_s - self.middle_s - self.deviation_s
        if not skippable(unusual):
            excess_s = xp.minimum(excess_s, first_path_s(first_slot, layout))
        ruled_out = outside(
            self.middle_s + _RULED_OUT * (self.earliest_s - self.middle_s),
            self.middle_s + _RULED_OUT * (self.latest_s - self.middle_s),
        )
        return xp.where(unusual, unit * excess_s, 0 * excess_s), ruled_out


def _of_channels(channels: ChannelSet, layout: PilotLayout) -> Iterator[tuple[Complex, Real, Real]]:
    """Batches of pilots, with each trajectory's squared change in a symbol and its energy."""
    for batch in channels.clean(layout):
        power = energy(batch, 1)
        change = energy(np.diff(batch, axis=3), 1) if layout.symbols > 1 else 0 * power
        yield layout.at_pilots(batch), change, power


def _of_captures(captures: ChannelSet, layout: PilotLayout) -> Iterator[tuple[Complex, Real, Real]]:
    """As `_of_channels`, from the change between the outer pilot symbols less their noise."""
    span = layout.pilot_symbols[-1] - layout.pilot_symbols[0]
    covered = captures.take(np.flatnonzero(layout.covers(captures.conditions)))
    for batch in covered.through([layout]).at_snr(0):
        assert batch.label_noise is not None
        assert batch.labelled is not None
        pilots = batch.observation.values
        noise_var = _at_first_pilots(batch.label_noise.variance, layout)
        counted = _at_first_pilots(batch.labelled, layout)
        noise = pilots.shape[1] * noise_var.sum(axis=(1, 2, 3))
        first = pilots[:, :, :, 0] * counted
        last = pilots[:, :, :, -1] * counted
        change = (energy(last - first, 1) - 2 * noise) / max(span, 1) ** 2
        yield pilots, change, energy(first, 1) - noise


def _at_first_pilots(grid: np.ndarray, layout: PilotLayout) -> np.ndarray:
    return layout.at_pilots(grid)[:, :, :, 0]


def _slope_of_a_second(layout: PilotLayout) -> float:
    """The radians a subcarrier that a delay of one second gives."""
    return -2 * np.pi * layout.scs_khz * 1e3
