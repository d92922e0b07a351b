"""Two Rayleigh paths of equal power."""

from typing import Literal

import numpy as np

from chanlab.radio.arrays import Complex, Conditions, Real
from chanlab.radio.channels.base import ChannelGrid, LimitKind, SimulatedChannel
from chanlab.radio.channels.fading import rayleigh
from chanlab.radio.channels.keys import DelayNs
from chanlab.radio.channels.paths import by_slot
from chanlab.radio.channels.records import as_conditions
from chanlab.radio.channels.tap_filter import TapFilter
from chanlab.radio.correlation import steering
from chanlab.radio.layout import PilotLayout
from chanlab.radio.profiles import DelayProfile
from chanlab.radio.spec import one_of


class EchoChannel(SimulatedChannel):
    """The second path comes `delay_ns` after the first."""

    model: Literal["echo"] = "echo"
    delay_ns: DelayNs

    @property
    def taps(self) -> DelayProfile:
        return DelayProfile.from_db([0, self.delay_ns], [0, 0])

    def simulate(
        self, grid: ChannelGrid, count: int, rng: np.random.Generator
    ) -> tuple[Complex, Conditions]:
        channels = np.empty((count, *grid.trajectory_shape), np.complex64)
        records = []
        for row in range(count):
            record = {**self.draw_motion(rng), "scs_khz": one_of(grid.spacings_khz, rng)}
            layout = grid.layouts[record["scs_khz"]]
            cycles_per_symbol = np.array([record["doppler_hz"] * layout.symbol_duration_s])
            fading = rayleigh((layout.antennas, 2), grid.steps, cycles_per_symbol)
            gains = fading.at_steps(fading.gains) * np.sqrt(self.taps.powers)
            response = gains @ steering(self.taps.delays_s, layout.frequencies_hz)
            channels[row] = by_slot(response, layout)[0]
            records.append(record)
        return channels, as_conditions(records)

    def limit_kind(self, layout: PilotLayout) -> LimitKind:
        return "limit"

    def limit_filter(
        self, layout: PilotLayout, slots: int, record: np.void, noise_level: Real
    ) -> TapFilter:
        return TapFilter(layout, slots, self.taps, record["doppler_hz"], 0, noise_level)
