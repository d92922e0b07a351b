"""The channel model of block waveforms: taps that fade from sample to sample."""

from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from chanlab.radio.arrays import Complex, Conditions, Real, from_db
from chanlab.radio.block.layout import BlockLayout
from chanlab.radio.block.mmse import DopplerFilters
from chanlab.radio.channels.fading import rayleigh
from chanlab.radio.channels.motion import Motion
from chanlab.radio.channels.records import as_conditions
from chanlab.radio.spec import OneOrMore

MAX_TAPS = 32


class JakesChannel(Motion):
    """Independent Rayleigh taps, one sample apart, with Jakes' spectrum."""

    model: Literal["jakes"] = "jakes"
    tap_powers_db: Annotated[
        tuple[Annotated[float, Field(ge=-100, le=100)], ...],
        OneOrMore,
        Field(min_length=1, max_length=MAX_TAPS),
    ]

    @property
    def tap_powers(self) -> Real:
        """Linear, and scaled to sum to 1, [tap]."""
        powers = from_db(np.array(self.tap_powers_db))
        return powers / powers.sum()

    def simulate(
        self, samples: int, duration_s: float, count: int, rng: np.random.Generator
    ) -> tuple[Complex, Conditions]:
        """Simulate `count` blocks, whose `samples` after the cyclic prefix last `duration_s`.

        Returns:
            The taps, complex64 [count, tap, sample], and the motion that each block drew.
        """
        taps = len(self.tap_powers_db)
        sample_s = duration_s / samples
        amplitudes = np.sqrt(self.tap_powers)[:, None]
        conditions = as_conditions([self.draw_motion(rng) for _ in range(count)])
        channels = np.empty((count, taps, samples), dtype=np.complex64)
        for row, cycles_per_sample in enumerate(conditions["doppler_hz"][:, None] * sample_s):
            fading = rayleigh((taps,), samples, cycles_per_sample)
            channels[row] = amplitudes * fading.at_steps(fading.gains)[0].T
        return channels, conditions

    def limit_filter(self, layout: BlockLayout, cycles: float) -> DopplerFilters:
        """The LMMSE filter that is told the tap powers and the Doppler shift in cycles a block."""
        return DopplerFilters.ideal(layout, cycles, self.tap_powers)
