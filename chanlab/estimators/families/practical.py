"""A receiver's usual estimator, which needs no statistics of the channel.

1. Interpolate the LS estimates linearly over frequency, and transform to the delay domain.
2. Drop the taps that do not stand out of the noise.
3. Average over the slot's pilot symbols unless they differ by more than noise explains, and
   over neighbouring subcarriers if asked to.
4. Interpolate linearly over time.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from pydantic import Field
from scipy import fft, ndimage

from chanlab.estimators.base import Estimator, Hyperparameters
from chanlab.estimators.interpolation import linear_interpolation
from chanlab.estimators.space import FloatRange, IntRange, SearchSpace
from chanlab.radio.arrays import Complex, Index, Real, energy, expand, squared
from chanlab.radio.interpolation import neighbours
from chanlab.radio.layout import PilotLayout
from chanlab.radio.observation import Observation
from chanlab.radio.scenario import Scenario

# A tap outside the cyclic prefix has to be this many times stronger to be kept.
_OUTSIDE_PREFIX_FACTOR = 4
_PREFIX_MARGIN_TAPS = 2  # at both ends, since a path leaks into its neighbours
_AVERAGED_TAPS = 3  # adjacent taps whose power is averaged before the threshold
_LONGEST_MIRROR = 48  # subcarriers that are added at each edge of the band


class Practical(Estimator):
    """Delay-domain denoising, averaging and linear interpolation.

    It learns nothing and takes any layout. As for `ls`, its error variance counts only the noise
    that passes.
    """

    name = "practical"
    learns = False

    class Settings(Hyperparameters):
        threshold: float = Field(default=2.0, ge=0)  # a tap's power over its noise, to be kept
        # Pilot symbols are averaged while their spread is below this many times the noise.
        average_below: float = Field(default=2.0, ge=0)
        neighbours: int = Field(default=0, ge=0, le=24)  # subcarriers averaged on each side

    settings: Settings

    @classmethod
    def search_space(cls, scenario: Scenario) -> SearchSpace:
        return {
            "threshold": FloatRange(1, 6, log=True),
            "average_below": FloatRange(1, 6, log=True),
            "neighbours": IntRange(0, 6),
        }

    def unsupported_layout(self, layout: PilotLayout) -> str | None:
        return None

    def estimate_normalised(
        self, observation: Observation, noise_var: Real
    ) -> tuple[Complex, Real]:
        settings = self.settings
        layout = observation.layout
        pilot_symbols = len(layout.pilot_symbols)
        interpolation = linear_interpolation(layout)
        domain = _delay_domain(layout)

        # Step 1.
        taps = domain.taps(interpolation(observation.values)[..., list(layout.pilot_symbols), :])
        noise = expand(noise_var, 5) * domain.noise  # [batch, slot, 1, 1, tap]

        # Step 2. Antennas, pilot symbols and adjacent taps share a profile, and steady each other.
        power = squared(taps).mean(axis=(2, 3), keepdims=True)
        power = ndimage.uniform_filter1d(power, _AVERAGED_TAPS, mode="wrap")
        kept = power > settings.threshold * domain.threshold_factor * noise
        kept |= power == power.max(axis=-1, keepdims=True)
        taps = taps * kept

        # Step 3.
        mean = taps.mean(axis=3, keepdims=True)
        kept_noise = (noise * kept).sum(axis=-1, keepdims=True)
        noise_spread = kept_noise * layout.antennas * (pilot_symbols - 1)
        is_static = expand(energy(taps - mean, 2), 5) < settings.average_below * noise_spread
        channel = domain.subcarriers(np.where(is_static, mean, taps))
        if settings.neighbours:
            channel = ndimage.uniform_filter1d(channel, 2 * settings.neighbours + 1, mode="nearest")

        # Step 4.
        interpolated_gain = (interpolation.in_time**2).sum(axis=1)[:, None]
        time_gain = np.where(is_static, 1 / pilot_symbols, interpolated_gain)
        return interpolation.in_time @ channel, time_gain * kept_noise / (domain.taper**2).sum()


@dataclass(frozen=True)
class _DelayDomain:
    """The band is mirrored at its edges and faded out, or its ends would leak into every tap."""

    source: Index  # the subcarrier at each place of the extended band
    taper: Real
    band: slice  # the real band within the extended one
    noise: Real  # each tap's variance for pilots of unit noise
    threshold_factor: Real  # of each tap

    def taps(self, channel: Complex) -> Complex:
        return fft.ifft(channel[..., self.source] * self.taper, norm="ortho")

    def subcarriers(self, taps: Complex) -> Complex:
        return fft.fft(taps, norm="ortho")[..., self.band]


@lru_cache(maxsize=64)
def _delay_domain(layout: PilotLayout) -> _DelayDomain:
    width = layout.subcarriers
    size = fft.next_fast_len(width + 2 * min(width // 2, _LONGEST_MIRROR))
    margins = ((size - width) // 2, (size - width + 1) // 2)
    source = np.pad(np.arange(width), margins, mode="symmetric")
    taper = np.sin(np.pi / 2 * np.pad(np.ones(width), margins, mode="linear_ramp")) ** 2

    # Each pilot's noise reaches the taps through its interpolation weights.
    left, right, right_weight = neighbours(source, layout.pilot_index[0])
    noise = np.zeros(size)
    for pilot in range(layout.pilot_index.shape[1]):
        weights = (left == pilot) * (1 - right_weight) + (right == pilot) * right_weight
        noise += squared(fft.ifft(weights * taper, norm="ortho"))

    delays = fft.fftfreq(size, 1 / size)
    prefix_taps = layout.cyclic_prefix_share * size
    in_prefix = (delays > -_PREFIX_MARGIN_TAPS) & (delays < prefix_taps + _PREFIX_MARGIN_TAPS)
    return _DelayDomain(
        source=source,
        taper=taper.astype(np.float32),
        band=slice(margins[0], margins[0] + width),
        noise=noise,
        threshold_factor=np.where(in_prefix, 1, _OUTSIDE_PREFIX_FACTOR),
    )
