"""`align`: take timing, frequency offset and slot phase off the pilots, and put them back after.

The family then sees a channel whose mean delay is zero and that does not rotate, in training too.
Pilots are [batch, slot, antenna, pilot_symbol, pilot_subcarrier].
"""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace

import numpy as np

from chanlab.estimators.stages.arrays import Array, namespace, phasor, table
from chanlab.estimators.stages.offsets import limited, mean_slope, mean_turn, pilot_patterns
from chanlab.radio.arrays import Complex
from chanlab.radio.captures import CapturedSet
from chanlab.radio.channel_set import Batch, ChannelSet
from chanlab.radio.layout import PilotLayout
from chanlab.radio.observation import Observation


@dataclass(frozen=True)
class Rotation:
    """The phase of a resource element is that of its symbol plus that of its subcarrier."""

    layout: PilotLayout
    by_symbol: Array  # radians, [batch, slot, symbol]
    slope: Array  # radians a subcarrier, counted from the middle of the band, [batch, slot]

    def off_pilots(self, values: Array) -> Array:
        """The pilots with this rotation taken off."""
        in_time = phasor(-self.by_symbol[..., list(self.layout.pilot_symbols)])
        in_frequency = self._phasors_at(pilot_patterns(self.layout)).conj()
        return values * in_time[:, :, None, :, None] * in_frequency

    def onto_grid(self, channel: Array) -> Array:
        """A channel, [batch, slot, antenna, symbol, subcarrier], with this rotation put on."""
        in_frequency = self._phasors_at(np.arange(self.layout.subcarriers)[None])
        return channel * (phasor(self.by_symbol)[:, :, None, :, None] * in_frequency)

    def off_grid(self, channel: Array) -> Array:
        """The inverse of `onto_grid`."""
        return Rotation(self.layout, -self.by_symbol, -self.slope).onto_grid(channel)

    def _phasors_at(self, subcarriers: np.ndarray) -> Array:
        centred = table(subcarriers[:, None] - self.layout.subcarriers // 2, self.slope)
        return phasor(self.slope[..., None, None, None] * centred)


def alignment(values: Array, layout: PilotLayout) -> Rotation:
    """The first slot is centred on its mean delay, and each later one is laid on the one before.

    Centring each slot alone would move the channel about as it fades, and spoil its history.
    """
    xp = namespace(values)
    values = limited(values)
    times = np.arange(layout.symbols) - np.mean(layout.pilot_symbols)
    by_symbol = mean_turn(values, layout)[0][..., None] * table(times, values)
    slope = mean_slope(values[:, :1], layout)
    if values.shape[1] == 1:
        return Rotation(layout, by_symbol, slope)

    # With the frequency offset off, each slot differs from the one before by a slope and a phase.
    unturned = Rotation(layout, by_symbol, 0 * slope).off_pilots(values)
    change = (unturned[:, 1:] * unturned[:, :-1].conj()).mean(axis=-2, keepdims=True)
    slope_steps = mean_slope(change, layout, refined=True)
    flat_change = Rotation(layout, 0 * by_symbol[:, 1:], slope_steps).off_pilots(change)
    phase_steps = xp.angle(flat_change.sum(axis=(-3, -2, -1)))
    phase = xp.cumsum(xp.concatenate([0 * slope, phase_steps], axis=1), axis=1)
    slope = xp.cumsum(xp.concatenate([slope, slope_steps], axis=1), axis=1)
    return Rotation(layout, by_symbol + phase[..., None], slope)


@dataclass(frozen=True)
class AlignedSet(ChannelSet):
    """The same trajectories as a family behind `align` meets them."""

    @staticmethod
    def around(channels: ChannelSet) -> "AlignedSet":
        kind = AlignedSet if channels.has_truth else _AlignedCaptures
        return kind(**{field.name: getattr(channels, field.name) for field in fields(kind)})

    def clean(self, layout: PilotLayout) -> Iterator[Complex]:
        for channel in super().clean(layout):
            yield alignment(layout.at_pilots(channel), layout).off_grid(channel)

    def draw(self, rng: np.random.Generator, size: int) -> Batch:
        return _aligned(super().draw(rng, size))

    def at_snr(self, snr_db: float) -> Iterator[Batch]:
        return map(_aligned, super().at_snr(snr_db))


@dataclass(frozen=True)
class _AlignedCaptures(AlignedSet, CapturedSet):
    """Labels are turned as true channels are."""


def _aligned(batch: Batch) -> Batch:
    given = batch.observation
    rotation = alignment(given.values, given.layout)
    observation = Observation(rotation.off_pilots(given.values), given.layout, given.noise_var)
    if noise := batch.label_noise:
        batch = replace(batch, label_noise=replace(noise, probes=rotation.off_grid(noise.probes)))
    return replace(batch, observation=observation, truth=rotation.off_grid(batch.truth))
