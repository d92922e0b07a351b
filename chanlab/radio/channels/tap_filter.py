"""The LMMSE filter for a tapped delay line whose statistics are known.

The Rayleigh taps have a covariance that factors, and `radio.factored` gives their filter W. A line
of sight c s, with a known shape s and E|c|^2 = p, adds one rank. With C the covariance of the
pilots y without it,

    v = p / (1 + p s^H C^-1 s)        c = v s^H C^-1 y        H = c s + W (y - c s)

and the error grows by v |s - W s|^2.

Where the noise on subcarrier k is level[k] times as strong, H / sqrt(level[k]) is a channel of the
same form in white noise. That one is estimated, and the result is scaled back.
"""

import numpy as np

from chanlab.radio.arrays import Complex, Real, squared
from chanlab.radio.channels.base import LimitFilter
from chanlab.radio.correlation import antenna_correlation, steering
from chanlab.radio.factored import Modes, Space, compress, root_of, time_modes
from chanlab.radio.layout import PilotLayout
from chanlab.radio.profiles import LOS_DOPPLER, DelayProfile

_JOINT_ENTRIES = 2**25  # 512 MiB in double precision
# Modes are kept down to this share of a pilot's power, which is below any scenario's noise.
_FLOOR = 1e-11
# The modes span the line of sight only if its tap fades a little: K is taken as at most 40 dB.
_LEAST_FADING = 1e-4


def joint_factor_fits(layout: PilotLayout, taps: int) -> bool:
    """Whether the filter fits in memory.

    Antennas with different pilots need one factor over (antenna, subcarrier).
    """
    entries = layout.antennas**2 * layout.subcarriers * taps
    return layout.shares_pilots or entries <= _JOINT_ENTRIES


class TapFilter(LimitFilter):
    """The filter of one trajectory.

    Args:
        layout: The band and the pilots.
        slots: How many consecutive slots the trajectory has.
        profile: The delays and mean powers of its taps.
        doppler_hz: The largest Doppler shift of Jakes' spectrum.
        alpha: The correlation between the outermost antennas; see `antenna_correlation`.
        noise_level: Each subcarrier's noise variance over the thermal one, [subcarrier].
    """

    def __init__(
        self,
        layout: PilotLayout,
        slots: int,
        profile: DelayProfile,
        doppler_hz: float,
        alpha: float,
        noise_level: Real,
    ) -> None:
        self._layout = layout
        self._los_power = profile.los_power
        self._noise_level = noise_level
        self._deviation = np.sqrt(noise_level).astype(np.float32)
        powers = profile.powers.copy()
        powers[0] = max(powers[0], _LEAST_FADING * profile.los_power)
        taps = steering(profile.delays_s, layout.frequencies_hz) * layout.used
        self._space = Space.of(
            root_of(antenna_correlation(layout.array_shape, alpha), _FLOOR),
            compress(taps.T * np.sqrt(powers), _FLOOR) / self._deviation[:, None],
            layout.pilot_index,
            _FLOOR,
        )
        cycles = doppler_hz * layout.symbol_duration_s * np.arange(slots * layout.symbols)
        time = _jakes_root(cycles)
        self._windows = [time_modes(time, layout, seen) for seen in range(1, slots + 1)]
        if profile.los_power:
            turning = np.exp(2j * np.pi * LOS_DOPPLER * cycles).reshape(slots, 1, -1, 1)
            whitened = turning * taps[0] / self._deviation
            self._los = np.repeat(whitened, layout.antennas, axis=1).astype(np.complex64)
            self._los_modes = self._analyse(layout.at_pilots(self._los[None])[0])

    def estimate(self, pilots: Complex, noise_var: float) -> Complex:
        """An observation without its batch axis to [slot, antenna, symbol, subcarrier]."""
        channel = []
        whitened = pilots / self._deviation[self._layout.pilot_index[:, None]]
        for slot, modes in enumerate(self._analyse(whitened)):
            time = self._windows[slot]
            gain = self._gain(time, noise_var)
            direct = 0
            if self._los_power:
                los_modes = self._los_modes[slot]
                amplitude = self._los_variance(slot, gain) * np.vdot(los_modes, gain * modes)
                modes = modes - amplitude * los_modes
                direct = amplitude * self._los[slot]
            channel.append(self._synthesise(time, gain * modes) + direct)
        return np.stack(channel) * self._deviation

    def expected_error(self, noise_var: float) -> Real:
        """The mean of each slot's summed squared error, [slot]."""
        errors = np.zeros(len(self._windows))
        for slot, time in enumerate(self._windows):
            gain = self._gain(time, noise_var)
            variance = self._space.variance(time.footprint.T @ (gain * noise_var))
            by_subcarrier = variance.reshape(-1, self._layout.subcarriers).sum(axis=0)
            if self._los_power:
                missed = self._los[slot] - self._synthesise(time, gain * self._los_modes[slot])
                by_subcarrier += self._los_variance(slot, gain) * squared(missed).sum(axis=(0, 1))
            errors[slot] = by_subcarrier @ self._noise_level
        return errors

    def _analyse(self, pilots: Complex) -> list[Complex]:
        """For each slot, the pilots up to it as [time mode, space mode]."""
        in_space = self._space.analyse(pilots.swapaxes(1, 2))
        rows = in_space.reshape(-1, in_space.shape[-1])
        return [time.analysis.T @ rows[: len(time.analysis)] for time in self._windows]

    def _gain(self, time: Modes, noise_var: float) -> Real:
        return 1 / (np.multiply.outer(time.powers, self._space.powers) + noise_var)

    def _synthesise(self, time: Modes, modes: Complex) -> Complex:
        grid = self._space.synthesise(time.synthesis.T @ modes)
        return grid.reshape(self._layout.symbols, self._layout.antennas, -1).swapaxes(0, 1)

    def _los_variance(self, slot: int, gain: Real) -> float:
        return 1 / (1 / self._los_power + float((gain * squared(self._los_modes[slot])).sum()))


def _jakes_root(cycles: Real) -> Complex:
    """J0 as a sum over evenly spaced angles, exact to rounding once they outnumber pi cycles."""
    count = int(4 * cycles[-1]) + 12
    shifts = np.cos(np.pi * (np.arange(count) + 0.5) / count)
    return np.exp(2j * np.pi * np.outer(cycles, shifts)) / np.sqrt(count)
