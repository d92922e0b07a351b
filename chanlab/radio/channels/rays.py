"""What Sionna's ray models (TR 38.901) share: an uplink from one antenna to an array."""

from abc import abstractmethod
from dataclasses import dataclass
from math import prod
from typing import Annotated, Any, Literal

import numpy as np

from chanlab.radio.arrays import Complex, Conditions, Mask, Real
from chanlab.radio.channels.base import ChannelGrid, LimitKind, SimulatedChannel
from chanlab.radio.channels.keys import CarrierGhz
from chanlab.radio.channels.motion import LIGHT_M_S
from chanlab.radio.channels.paths import by_slot, on_subcarriers
from chanlab.radio.channels.ray_filter import RayFilter
from chanlab.radio.channels.records import Record, as_conditions
from chanlab.radio.layout import PilotLayout
from chanlab.radio.profiles import DelayProfile
from chanlab.radio.spec import AnyCase

SIONNA_ON_CPU: dict[str, Any] = {"precision": "single", "device": "cpu"}
# Antennas times symbols in one call of Sionna, which holds each of them for some 500 rays.
_BATCH_VALUES = 2048
_LARGEST_BATCH = 64


@dataclass(frozen=True)
class Paths:
    """What one call of Sionna gives for some trajectories."""

    gains: Complex  # [trajectory, antenna, path, step]
    delays_s: Real  # [trajectory, path]
    rays: Conditions  # of the type `paths.RAY`, [trajectory, ray]
    line_of_sight: Mask  # [trajectory]


class RayChannel(SimulatedChannel):
    """Rays from one omnidirectional terminal antenna to the base station's array.

    A ray has a fixed amplitude and is not Gaussian, so `RayFilter` is a reference and no limit.

    Attributes:
        element: The pattern of the array's elements: that of TR 38.901, or omnidirectional.
    """

    carrier_ghz: CarrierGhz
    element: Annotated[Literal["sector", "omni"], AnyCase] = "sector"

    @abstractmethod
    def draw_profile(self, rng: np.random.Generator) -> Record:
        """One trajectory's `profile`, and its `delay_spread_ns` if the scenario sets that.

        With a delay spread, `trace` gives delays for a spread of 1 ns, and they are stretched.
        """

    @abstractmethod
    def trace(self, profile: str, arrays: dict[str, Any], velocities: Real, steps: int) -> Paths:
        """Run Sionna for some trajectories of one profile.

        Args:
            profile: As `draw_profile` named it.
            arrays: Sionna's arguments `ut_array` and `bs_array`.
            velocities: Of the terminals, in metres a symbol, float32 [trajectory, 3].
            steps: How many consecutive symbols to sample.
        """

    @property
    def unit_power(self) -> bool:
        # Otherwise the element's gain towards the terminal would decide the SNR.
        return True

    def limit_kind(self, layout: PilotLayout) -> LimitKind:
        return "reference"

    def limit_filter(
        self, layout: PilotLayout, slots: int, record: np.void, noise_level: Real
    ) -> RayFilter:
        return RayFilter(layout, slots, record["rays"], noise_level)

    def simulate(
        self, grid: ChannelGrid, count: int, rng: np.random.Generator
    ) -> tuple[Complex, Conditions]:
        records = [self._draw(grid, rng) for _ in range(count)]
        channels = np.empty((count, *grid.trajectory_shape), dtype=np.complex64)
        size = int(np.clip(_BATCH_VALUES // prod(grid.trajectory_shape[:3]), 1, _LARGEST_BATCH))
        for profile in sorted({record["profile"] for record in records}):
            rows = [row for row, record in enumerate(records) if record["profile"] == profile]
            for start in range(0, len(rows), size):
                batch = rows[start : start + size]
                channels[batch] = self._simulate_batch(grid, [records[row] for row in batch], rng)
        return channels, as_conditions(records)

    def _draw(self, grid: ChannelGrid, rng: np.random.Generator) -> Record:
        return {
            **self.draw_profile(rng),
            **self.draw_motion(rng),
            "scs_khz": rng.choice(grid.spacings_khz),
        }

    def _simulate_batch(
        self, grid: ChannelGrid, records: list[Record], rng: np.random.Generator
    ) -> Complex:
        """Trajectories of one profile. What Sionna draws for them is added to their records."""
        layouts = [grid.layouts[record["scs_khz"]] for record in records]
        # Time is counted in symbols, so that trajectories of any spacing share one call.
        dopplers_hz = np.array([record["doppler_hz"] for record in records])
        cycles_per_symbol = dopplers_hz * [layout.symbol_duration_s for layout in layouts]
        speeds = cycles_per_symbol * LIGHT_M_S / (self.carrier_ghz * 1e9)
        arrays = self._sionna_arrays(grid.layout)
        paths = self.trace(records[0]["profile"], arrays, _velocities(speeds, rng), grid.steps)

        channels = []
        for row, (record, layout) in enumerate(zip(records, layouts, strict=True)):
            stretch = record.get("delay_spread_ns", 1.0)
            gains = paths.gains[row].transpose(2, 0, 1)  # [step, antenna, path]
            delays = paths.delays_s[row].astype(np.float64) * stretch * layout.scs_khz * 1e3
            response = on_subcarriers(gains[None], delays[None], layout.subcarriers)
            channel = by_slot(response, layout)[0]
            channels.append(channel / np.sqrt(layout.mean_power(channel[None])))

            rays = paths.rays[row].copy()
            rays["delay_ns"] *= stretch
            spread_ns = DelayProfile(rays["delay_ns"], rays["power"]).delay_spread_ns
            record.setdefault("delay_spread_ns", spread_ns)
            record["line_of_sight"] = bool(paths.line_of_sight[row])
            record["rays"] = rays
        return np.ascontiguousarray(np.stack(channels))

    def _sionna_arrays(self, layout: PilotLayout) -> dict[str, Any]:
        """Elements half a wavelength apart: vertical, or crossed at 45 degrees."""
        from sionna.phy.channel.tr38901 import PanelArray

        carrier_hz = self.carrier_ghz * 1e9
        polarisations, columns, rows = layout.array_shape
        slant = ("dual", "cross") if polarisations == 2 else ("single", "V")
        pattern = "38.901" if self.element == "sector" else "omni"
        return {
            "ut_array": PanelArray(1, 1, "single", "V", "omni", carrier_hz, **SIONNA_ON_CPU),
            "bs_array": PanelArray(rows, columns, *slant, pattern, carrier_hz, **SIONNA_ON_CPU),
        }


def _velocities(speeds: Real, rng: np.random.Generator) -> Real:
    """Horizontal, in a uniform direction, float32 [trajectory, 3]."""
    heading = rng.uniform(0, 2 * np.pi, len(speeds))
    directions = np.stack([np.cos(heading), np.sin(heading), np.zeros_like(heading)], axis=1)
    return (speeds[:, None] * directions).astype(np.float32)
