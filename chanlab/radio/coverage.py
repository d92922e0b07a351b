"""Which scenario stands for the conditions that a receiver is in."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from chanlab.errors import InputError, NotFoundError
from chanlab.radio.channels.base import SimulatedChannel
from chanlab.radio.channels.motion import doppler_shift_hz
from chanlab.radio.layout import SUBCARRIERS_PER_RB
from chanlab.radio.scenario import AnyScenario, Scenario

_USUAL_CARRIER_GHZ = 3.5
# Nominal figures and those computed from tables differ by a little: TDL-C300 spreads 300.3 ns.
_SLACK = 1.02


@dataclass(frozen=True)
class Conditions:
    """What a receiver says of its situation. Whatever is None is left open.

    A scenario covers the conditions if its models were scored on such a grid, and on channels
    with at least this delay spread and this speed.
    """

    rb: int | None = None
    antennas: int | None = None
    delay_spread_ns: float | None = None
    speed_kmh: float | None = None
    carrier_ghz: float | None = None

    def best_cover(
        self,
        scenarios: Sequence[AnyScenario],
        takes: Callable[[AnyScenario], object] | None = None,
    ) -> Scenario:
        """Of the scenarios that cover the conditions, the one whose channels are the least harsh.

        Args:
            scenarios: The candidates. Those with a block waveform are passed over.
            takes: May rule a scenario out by raising InputError.

        Raises:
            NotFoundError: If none covers them. The message gives each one's reason.
        """
        covering = []
        misses = []
        for scenario in scenarios:
            if not isinstance(scenario, Scenario):
                continue
            try:
                if miss := self._miss(scenario):
                    misses.append(f"{scenario.name} {miss}")
                    continue
                if takes:
                    takes(scenario)
                covering.append(scenario)
            except InputError as error:
                misses.append(f"for {scenario.name}, {error}")
        if not covering:
            raise NotFoundError(
                f"no swept scenario covers these conditions: {'; '.join(misses) or 'there is none'}"
            )
        return min(covering, key=_harshness)

    def _miss(self, scenario: Scenario) -> str | None:
        """Why the scenario does not cover the conditions; None if it does."""
        layouts = scenario.training_layouts + scenario.test_layouts
        counts = sorted({layout.subcarriers / SUBCARRIERS_PER_RB for layout in layouts})
        if self.rb is not None and self.rb not in counts:
            return f"has {', '.join(f'{count:g}' for count in counts)} RB"
        if self.antennas not in (None, scenario.antennas.count):
            return f"has {scenario.antennas.count} antennas"
        spread_ns, doppler_hz = _upper_ends(scenario)
        if self.delay_spread_ns is not None:
            if spread_ns is None:
                return "states no delay spread"
            if self.delay_spread_ns > _SLACK * spread_ns:
                return f"covers delay spreads up to {spread_ns:.0f} ns"
        if self.speed_kmh is not None:
            if doppler_hz is None:
                return "states no speed"
            own_ghz = getattr(scenario.channel, "carrier_ghz", None)
            carrier_ghz = self.carrier_ghz or own_ghz or _USUAL_CARRIER_GHZ
            shift_hz = doppler_shift_hz(self.speed_kmh, carrier_ghz)
            if shift_hz > _SLACK * doppler_hz:
                return (
                    f"covers Doppler shifts up to {doppler_hz:.0f} Hz, and {self.speed_kmh:g} km/h "
                    f"at {carrier_ghz:g} GHz is {shift_hz:.4g} Hz"
                )
        return None


def _upper_ends(scenario: Scenario) -> tuple[float | None, float | None]:
    """The largest delay spread in ns and Doppler shift in Hz, where the scenario states them."""
    channel = scenario.channel
    if not isinstance(channel, SimulatedChannel):
        return None, None
    spreads = channel.delay_spread_range_ns
    return spreads[1] if spreads else None, channel.doppler_range_hz[1]


def _harshness(scenario: Scenario) -> tuple[float, str]:
    """A sort key: delay spread times Doppler shift, with scenarios that state neither last."""
    spread_ns, doppler_hz = _upper_ends(scenario)
    if spread_ns is None or doppler_hz is None:
        return float("inf"), scenario.name
    return (1 + spread_ns) * (1 + doppler_hz), scenario.name
