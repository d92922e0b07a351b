"""The impairments that were drawn for some trajectories, and what they do to a channel.

In slot s, on symbol n and subcarrier k, every antenna sees

    H'[s, n, k] = H[s, n, k] exp(j (2 pi nu t[s, n] + phi[s]))            over time
                             exp(j (psi[group of k] - 2 pi f[k] tau[s]))  over frequency
    y[s, n, k]  = H'[s, n, k] x[s, n, k] + w,    Var w = N0 (1 + INR[k]) + spur[k]

nu is the frequency offset, t counts from the first symbol of the first slot, phi is the slot's
phase and psi the precoder's, f counts from the middle of the band, and tau is the timing offset
plus the slot's jitter. H' is the channel to be estimated, and N0 is the thermal noise.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import ceil
from typing import Self

import numpy as np

from chanlab.radio.arrays import Complex, Index, Real, from_db
from chanlab.radio.impairments import Impairments, Interferer, Spur
from chanlab.radio.layout import MAX_RB, SUBCARRIERS_PER_RB, PilotLayout
from chanlab.radio.spec import Draw

# Gives numbers that are uniform on [0, 1): (key of the section, how many) -> [batch, how many].
Uniform = Callable[[str, int], Real]

# An impairment's place among the section's keys numbers its random stream.
_STREAMS = tuple(Impairments.model_fields)


@dataclass(frozen=True)
class Distortion:
    """What was drawn from an `impairments` section. No estimator may see it.

    It holds for any layout: places in the band are shares of it, from 0 to 1.
    """

    timing_offset_ns: Real  # [batch]
    frequency_offset_hz: Real  # [batch]
    timing_jitter_ns: Real  # [batch, slot]
    slot_phase_rad: Real  # [batch, slot]
    precoder_phase_rad: Real  # [batch, rb]
    interferer_rb: Index  # [batch]; 0 where there is no interferer
    interferer_inr: Real  # [batch], a power ratio; 0 where there is no interferer
    interferer_place: Real  # [batch]
    spur_power: Real  # [batch], over the power that SNR refers to; 0 where there is no spur
    spur_place: Real  # [batch]

    @classmethod
    def fresh(cls, section: Impairments, slots: int, count: int, rng: np.random.Generator) -> Self:
        """New draws for `count` trajectories, as training needs them."""
        return cls._draw(section, slots, lambda key, size: rng.random((count, size)))

    @classmethod
    def fixed(cls, section: Impairments, slots: int, seed: int, rows: Sequence[int]) -> Self:
        """The draws of these rows of a dataset, the same in every run.

        Each impairment has its own stream, so changing one leaves the others as they were.
        """

        def uniform(key: str, size: int) -> Real:
            stream = _STREAMS.index(key)
            seeds = (np.random.SeedSequence(seed, spawn_key=(row, stream)) for row in rows)
            return np.array([np.random.default_rng(each).random(size) for each in seeds])

        return cls._draw(section, slots, uniform)

    @classmethod
    def _draw(cls, section: Impairments, slots: int, uniform: Uniform) -> Self:
        timing_ns = section.timing_offset_ns.quantile(uniform("timing_offset_ns", 1)[:, 0])
        offset_hz = section.frequency_offset_hz.quantile(uniform("frequency_offset_hz", 1)[:, 0])
        count = len(timing_ns)
        slot_phase_rad: Real = np.zeros((count, slots))
        if section.slot_phase:
            slot_phase_rad = 2 * np.pi * uniform("slot_phase", slots)
        interferer_rb, inr, interferer_place = _interferer(section.interferer, count, uniform)
        spur_power, spur_place = _spur(section.spur, count, uniform)
        return cls(
            timing_offset_ns=timing_ns,
            frequency_offset_hz=offset_hz,
            timing_jitter_ns=_jitter_ns(section.timing_jitter_ns, slots, uniform),
            slot_phase_rad=slot_phase_rad,
            precoder_phase_rad=_precoder_phase_rad(section.prg_size, count, uniform),
            interferer_rb=interferer_rb,
            interferer_inr=inr,
            interferer_place=interferer_place,
            spur_power=spur_power,
            spur_place=spur_place,
        )

    def phases(self, layout: PilotLayout) -> Complex:
        """The unit factors on the channel, complex64 [batch, slot, 1, symbol, subcarrier]."""
        slots = self.slot_phase_rad.shape[1]
        times_s = np.arange(slots * layout.symbols).reshape(slots, -1) * layout.symbol_duration_s
        turn_rad = 2 * np.pi * self.frequency_offset_hz[:, None, None] * times_s
        over_time = _phasor(turn_rad + self.slot_phase_rad[..., None])

        delay_s = 1e-9 * (self.timing_offset_ns[:, None] + self.timing_jitter_ns)
        slope_rad = 2 * np.pi * delay_s[..., None] * layout.frequencies_hz
        over_frequency = _phasor(self.precoder_phase_rad[:, None, _rb_of(layout)] - slope_rad)
        return over_time[:, :, None, :, None] * over_frequency[:, :, None, None, :]

    def interference_var(self, layout: PilotLayout, noise_var: Real) -> Real:
        """What the interferer and the spur add to the thermal `noise_var`, [batch, subcarrier].

        `noise_var` is [batch] or [1]. An interferer wider than the band covers all of it.
        """
        band_rb = ceil(layout.subcarriers / SUBCARRIERS_PER_RB)
        width_rb = np.minimum(self.interferer_rb, band_rb)
        first_rb = (self.interferer_place * (band_rb - width_rb + 1)).astype(int)
        from_first = _rb_of(layout) - first_rb[:, None]
        covered = (from_first >= 0) & (from_first < width_rb[:, None])
        variance = covered * (self.interferer_inr * noise_var)[:, None]

        used = np.flatnonzero(layout.used)
        spur_subcarrier = used[(self.spur_place * len(used)).astype(int)]
        variance[np.arange(len(variance)), spur_subcarrier] += self.spur_power
        return variance

    def total_noise_var(self, layout: PilotLayout, noise_var: Real) -> Real:
        """The thermal noise, the interferer and the spur together, [batch, subcarrier]."""
        return noise_var[:, None] + self.interference_var(layout, noise_var)


def _jitter_ns(largest_ns: Draw, slots: int, uniform: Uniform) -> Real:
    shares = uniform("timing_jitter_ns", 1 + slots)
    return largest_ns.quantile(shares[:, :1]) * (2 * shares[:, 1:] - 1)


def _precoder_phase_rad(prg_size: int, count: int, uniform: Uniform) -> Real:
    if prg_size == 0:
        return np.zeros((count, MAX_RB))
    by_group = 2 * np.pi * uniform("prg_size", ceil(MAX_RB / prg_size))
    return by_group[:, np.arange(MAX_RB) // prg_size]


def _interferer(given: Interferer | None, count: int, uniform: Uniform) -> tuple[Index, Real, Real]:
    """Its width in RB, its power over the noise, and its place."""
    if given is None:
        return np.zeros(count, dtype=int), np.zeros(count), np.zeros(count)
    chance, width, level, place = uniform("interferer", 4).T
    present = chance < given.probability
    low, high = given.rb.bounds
    rb_counts = Draw(choices=given.rb.choices or tuple(range(int(low), int(high) + 1)))
    width_rb = rb_counts.quantile(width).astype(int)
    return present * width_rb, present * from_db(given.inr_db.quantile(level)), place


def _spur(given: Spur | None, count: int, uniform: Uniform) -> tuple[Real, Real]:
    """Its power and its place."""
    if given is None:
        return np.zeros(count), np.zeros(count)
    chance, level, place = uniform("spur", 3).T
    present = chance < given.probability
    return present * from_db(given.power_db.quantile(level)), place


def _rb_of(layout: PilotLayout) -> Index:
    """The RB of each subcarrier."""
    return np.arange(layout.subcarriers) // SUBCARRIERS_PER_RB


def _phasor(radians: Real) -> Complex:
    """exp(j radians) as complex64. Whole turns are dropped first, so single precision is enough."""
    reduced = (radians - 2 * np.pi * np.round(radians / (2 * np.pi))).astype(np.float32)
    unit = np.empty(reduced.shape, np.complex64)
    unit.real = np.cos(reduced)
    unit.imag = np.sin(reduced)
    return unit
