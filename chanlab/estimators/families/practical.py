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
from chanlab.radio.arrays import Complex, Index, Real, energy, expand
from chanlab.radio.factored import squared
from chanlab.radio.layout import PilotLayout
from chanlab.radio.observation import Observation
from chanlab.radio.scenario import Scenario

# A tap outside the cyclic prefix has to be this much stronger to be believed.
_OUTSIDE_PREFIX = 4


class Practical(Estimator):
    """Delay-domain denoising, averaging and linear interpolation."""

    name = "practical"
    learns = False

    class Settings(Hyperparameters):
        threshold: float = Field(default=2.0, ge=0)  # a tap's power over its noise, to be kept
        # Pilot symbols are averaged while their spread is below this many times the noise.
        average_below: float = Field(default=2.0, ge=0)
        neighbours: int = Field(default=0, ge=0, le=24)  # subcarriers averaged on each side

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
        settings, layout = self.settings, observation.layout
        interpolation, domain = linear_interpolation(layout), _delay_domain(layout)
        taps = domain.taps(interpolation(observation.values)[..., list(layout.pilot_symbols), :])
        noise = expand(noise_var, 5) * domain.noise  # [batch, slot, 1, 1, tap]

        # Antennas, pilot symbols and adjacent taps share a profile, and steady each other.
        power = squared(taps).mean(axis=(2, 3), keepdims=True)
        power = ndimage.uniform_filter1d(power, 3, mode="wrap")
        kept = power > settings.threshold * domain.suspicion * noise
        kept |= power == power.max(axis=-1, keepdims=True)
        taps, symbols = taps * kept, taps.shape[3]

        mean = taps.mean(axis=3, keepdims=True)
        kept_noise = (noise * kept).sum(axis=-1, keepdims=True)
        expected = kept_noise * layout.antennas * (symbols - 1)
        still = expand(energy(taps - mean, 2), 5) < settings.average_below * expected
        channel = domain.subcarriers(np.where(still, mean, taps))
        if settings.neighbours:
            channel = ndimage.uniform_filter1d(channel, 2 * settings.neighbours + 1, mode="nearest")

        # As for `ls`, only the noise that passes is counted.
        in_time = np.where(still, 1 / symbols, (interpolation.in_time**2).sum(axis=1)[:, None])
        return interpolation.in_time @ channel, in_time * kept_noise / (domain.taper**2).sum()


@dataclass(frozen=True)
class _DelayDomain:
    """The band is mirrored at its edges and faded out, or its ends would leak into every tap."""

    source: Index  # the subcarrier at each place of the extended band
    taper: Real
    band: slice
    noise: Real  # each tap's variance for pilots of unit noise
    suspicion: Real  # each tap's factor on the threshold

    def taps(self, channel: Complex) -> Complex:
        return fft.ifft(channel[..., self.source] * self.taper, norm="ortho")

    def subcarriers(self, taps: Complex) -> Complex:
        return fft.fft(taps, norm="ortho")[..., self.band]


@lru_cache(maxsize=64)
def _delay_domain(layout: PilotLayout) -> _DelayDomain:
    width, pilots = layout.subcarriers, layout.pilot_index[0]
    size = fft.next_fast_len(width + 2 * min(width // 2, 48))
    margins = ((size - width) // 2, (size - width + 1) // 2)
    source = np.pad(np.arange(width), margins, mode="symmetric")
    taper = np.sin(np.pi / 2 * np.pad(np.ones(width), margins, mode="linear_ramp")) ** 2
    each_pilot = (np.interp(source, pilots, pilots == pilot) for pilot in pilots)
    noise = np.sum([squared(fft.ifft(one * taper, norm="ortho")) for one in each_pilot], axis=0)
    delays = fft.fftfreq(size, 1 / size)
    prefix = layout.cyclic_prefix_s * layout.scs_khz * 1e3 * size
    return _DelayDomain(
        source,
        taper.astype(np.float32),
        slice(margins[0], margins[0] + width),
        noise,
        np.where((delays > -2) & (delays < prefix + 2), 1, _OUTSIDE_PREFIX),
    )
