"""What a channel model provides, and what it is told about the scenario."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Literal

import numpy as np

from chanlab.radio.arrays import Complex, Conditions, Real
from chanlab.radio.channels.motion import Motion
from chanlab.radio.layout import PilotLayout
from chanlab.radio.spec import Section

# No estimator beats a "limit" in the mean. A "reference" is a strong filter, but no bound.
LimitKind = Literal["limit", "reference"]


@dataclass(frozen=True)
class ChannelGrid:
    """The resource elements on which a model simulates its channels.

    Attributes:
        layouts: One slot of the whole band, for each subcarrier spacing in kHz that a trajectory
            may draw. A simulation must not depend on their pilots.
        slots: The consecutive slots of one trajectory.
    """

    layouts: dict[float, PilotLayout]
    slots: int

    @property
    def spacings_khz(self) -> tuple[float, ...]:
        return tuple(self.layouts)

    @property
    def layout(self) -> PilotLayout:
        """That of the first spacing. Only times and frequencies differ in the others."""
        return self.layouts[self.spacings_khz[0]]

    @property
    def steps(self) -> int:
        """The symbols of one trajectory."""
        return self.slots * self.layout.symbols

    @property
    def trajectory_shape(self) -> tuple[int, int, int, int]:
        """[slot, antenna, symbol, subcarrier]"""
        layout = self.layout
        return (self.slots, layout.antennas, layout.symbols, layout.subcarriers)


class LimitFilter(ABC):
    """The LMMSE filter of one trajectory, which is told what was drawn for it."""

    @abstractmethod
    def estimate(self, pilots: Complex, noise_var: float) -> Complex:
        """Estimate each slot from its own pilots and all earlier ones.

        Args:
            pilots: LS estimates, [slot, antenna, pilot_symbol, pilot_subcarrier].
            noise_var: The thermal noise variance of one of them.

        Returns:
            The channel, [slot, antenna, symbol, subcarrier].
        """

    def expected_error(self, noise_var: float) -> Real | None:
        """The mean of each slot's summed squared error, [slot]; None if it has no closed form."""
        return None


class Channel(Section):
    """The `channel` section of an OFDM scenario. A subclass names itself in its key `model`."""

    @property
    def has_truth(self) -> bool:
        """Whether the data holds true channels, and not noisy estimates of them."""
        return True

    @property
    def unit_power(self) -> bool:
        """Whether each trajectory is scaled to unit power when it is read."""
        return False

    def limit_kind(self, layout: PilotLayout) -> LimitKind | None:
        """What `limit_filter` is for these pilots; None if the model has no such filter."""
        return None

    def limit_filter(
        self, layout: PilotLayout, slots: int, record: np.void, noise_level: Real
    ) -> LimitFilter:
        """The filter of one trajectory. It is asked for only where `limit_kind` is not None.

        Args:
            layout: The band and the pilots that the trajectory is seen through.
            slots: How many slots it has.
            record: Its row of the conditions that `simulate` returned.
            noise_level: Each subcarrier's noise variance over the thermal one, [subcarrier].
                It is above 1 under an interferer or a spur.
        """
        raise NotImplementedError(f"{type(self).__name__} has a limit_kind but no limit_filter")


class SimulatedChannel(Channel, Motion):
    """A channel model that chanlab simulates. It has the keys of `Motion` and its own."""

    @abstractmethod
    def simulate(
        self, grid: ChannelGrid, count: int, rng: np.random.Generator
    ) -> tuple[Complex, Conditions]:
        """Simulate `count` trajectories. Users call `chanlab.simulators.simulate`, which seeds it.

        Args:
            grid: The antennas, symbols and subcarriers to fill.
            count: How many trajectories to make.
            rng: With Sionna's generator, the only source of randomness that may be used.

        Returns:
            The channels, complex64 [count, *grid.trajectory_shape], with a mean power of 1 on a
            resource element. Then what was drawn for each, from `records.as_conditions`. That
            includes its spacing as `scs_khz`, and whatever `limit_filter` needs.
        """

    @property
    def delay_spread_range_ns(self) -> tuple[float, float] | None:
        """The least and the greatest RMS delay spread; None if the scenario does not set it."""
        return None

    def longest_delays_ns(self) -> dict[str, float]:
        """By scenario key, the delays that must stay below the length of a symbol."""
        spreads_ns = self.delay_spread_range_ns
        if spreads_ns is None:
            return {}
        return {"delay_spread_ns": spreads_ns[1]}

    def check_fits(self, spacings_khz: tuple[float, ...]) -> None:
        """Raise ValueError for a delay past the symbol or a Doppler shift past the spacing.

        One gain per resource element describes only channels that keep OFDM orthogonal.
        """
        symbol_ns = 1e6 / max(spacings_khz)
        for key, delay_ns in self.longest_delays_ns().items():
            if delay_ns >= symbol_ns:
                raise ValueError(
                    f"channel.{key}: {delay_ns:g} ns is beyond the symbol length, {symbol_ns:.0f} "
                    f"ns at {max(spacings_khz):g} kHz; the unit is nanoseconds"
                )
        if self.doppler_range_hz[1] >= min(spacings_khz) * 1e3:
            raise ValueError(
                f"channel.{'speed_kmh' if self.speed_kmh else 'doppler_hz'}: a Doppler shift of "
                f"{self.doppler_range_hz[1]:g} Hz is beyond the subcarrier spacing, "
                f"{min(spacings_khz):g} kHz"
            )
