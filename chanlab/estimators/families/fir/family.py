"""The estimator that an open gNB ships: OCUDU's, formerly srsRAN's. Each antenna is on its own.

1. Take the turn between pilot symbols from the angle of their correlation, and remove it as a
   frequency offset.
2. Average the pilot symbols, if asked to.
3. Add virtual pilots at each edge, from straight lines through the modulus and the unwrapped phase
   of the outer pilots.
4. Filter with the raised cosine sinc(x) cos(0.2 pi x) / (1 - (0.4 x)^2), scaled to sum to 1, where
   x is the distance in tens of subcarriers.
5. Interpolate linearly over frequency, holding the ends. Go linearly through the pilot symbols,
   and beyond them.
6. Put the frequency offset back.

OCUDU does this for DM-RS type 1. Lengths are in subcarriers here, so that any other pattern is
smoothed with the same bandwidth. The two symbols of a double-symbol DM-RS count as one.
The steps over frequency are in `band`.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

import numpy as np

from chanlab.estimators.base import Hyperparameters
from chanlab.estimators.families.fir.band import band_filter
from chanlab.estimators.kernel.binding import KernelModel
from chanlab.estimators.kernel.estimator import CompiledEstimator
from chanlab.estimators.space import Choice, SearchSpace
from chanlab.radio.arrays import Complex, Real, energy, expand
from chanlab.radio.layout import PilotLayout
from chanlab.radio.observation import Observation
from chanlab.radio.scenario import Scenario

# A turn between adjacent symbols counts as far as it stands so far out of its noise.
_STANDARD_ERRORS = 2


class Fir(CompiledEstimator):
    """A fixed low-pass filter over the pilots, and linear interpolation.

    `in_time` is "interpolate", or "average", which is OCUDU's default. The error variance is the
    noise that passes, plus whatever the residual at the pilots holds beyond noise.
    """

    name = "fir"
    learns = False

    class Settings(Hyperparameters):
        in_time: Literal["interpolate", "average"] = "interpolate"

    settings: Settings

    @classmethod
    def search_space(cls, scenario: Scenario) -> SearchSpace:
        return {"in_time": Choice(("interpolate", "average"))}

    @classmethod
    def stage_space(cls, scenario: Scenario) -> SearchSpace:
        return {}  # it stands for what a gNB runs, which does not align

    @classmethod
    def unsupported(cls, scenario: Scenario) -> str | None:
        return _why_not(scenario.layout())

    def unsupported_layout(self, layout: PilotLayout) -> str | None:
        return _why_not(layout)

    def kernel_model(self, guard: bool) -> KernelModel:
        average = self.settings.in_time == "average"
        return KernelModel("fir", {"guard": guard, "average_in_time": average})

    def estimate_normalised(
        self, observation: Observation, noise_var: Real
    ) -> tuple[Complex, Real]:
        layout = observation.layout
        pilot_symbols = list(layout.pilot_symbols)
        in_time = _time_filter(layout.pilot_symbols, layout.symbols, self.settings.in_time)
        in_frequency = band_filter(layout)

        # Step 1. Times are in symbols, from the middle of the pilot symbols.
        turn, turn_var = _turn(observation.values, layout.pilot_symbols, noise_var)
        times = np.arange(layout.symbols) - np.mean(pilot_symbols)
        rotation = np.exp(1j * turn[..., None, None] * times[:, None]).astype(np.complex64)
        pilots = observation.values * rotation[..., pilot_symbols, :].conj()
        # Steps 2 to 6.
        smoothed, whole_band = in_frequency(in_time.merge @ pilots)
        channel = (rotation * in_time.spread) @ whole_band

        # The error is the noise that passes, and what the filter takes away from the channel.
        weights = in_time.spread @ in_time.merge  # [symbol, pilot_symbol]
        time_gain = (weights**2).sum(axis=1)
        noise_gain = time_gain[:, None] * in_frequency.gain[:, None]
        passed_noise = expand(noise_var, 5).astype(np.float32) * noise_gain
        distortion = _distortion(
            residual=pilots - in_time.spread[pilot_symbols] @ smoothed,
            noise_var=noise_var,
            own_weight=weights[pilot_symbols].diagonal().mean() * in_frequency.own_weight,
            noise_gain=time_gain[pilot_symbols].mean() * in_frequency.gain_at_pilots,
        )
        other_error = expand(distortion, 5)
        if len(in_time.merge) == 1:  # a line through several symbols corrects the turn's error
            other_error = other_error + expand(turn_var, 5) * times[:, None] ** 2
        return channel, passed_noise + other_error.astype(np.float32)


def _distortion(residual: Complex, noise_var: Real, own_weight: float, noise_gain: float) -> Real:
    """The power of the residual at the pilots that noise does not explain, [batch, slot].

    `own_weight` is a pilot's weight in its own estimate, and `noise_gain` the sum of all squared
    weights there.
    """
    noise_share = max(1 - 2 * own_weight + noise_gain, 0)
    count = residual[0, 0].size
    by_chance = noise_share + (noise_share / count) ** 0.5  # with one standard error
    return (energy(residual, 2) / count - noise_var * by_chance).clip(min=0)


def _why_not(layout: PilotLayout) -> str | None:
    if layout.scattered:
        return "it needs pilots on the same subcarriers of every pilot symbol"
    return None


def _turn(values: Complex, pilot_symbols: tuple[int, ...], noise_var: Real) -> tuple[Real, Real]:
    """Radians a symbol, [batch, slot, antenna]; and its variance times the power, [batch, slot]."""
    if len(pilot_symbols) == 1:
        return np.zeros(values.shape[:3]), np.zeros_like(noise_var)
    merge = _pair_means(pilot_symbols)
    lone_pair = len(merge) == 1
    if lone_pair:
        merge = np.eye(2, dtype=np.float32)
    merged = merge @ values
    span = np.ptp(merge @ pilot_symbols)
    correlation = (merged[..., 1:, :] * merged[..., :-1, :].conj()).mean(axis=-1)
    turn = np.angle(correlation).sum(axis=-1) / span
    turn_var = noise_var * merge.max() / (values.shape[-1] * span**2)
    if not lone_pair:
        return turn, turn_var

    # The turn between adjacent symbols is carried across the whole slot, and its noise with it.
    # So it is shrunk toward zero by that noise.
    power = np.abs(correlation[..., 0]) + 1e-20
    inflation = 1 + noise_var[..., None] / (2 * power)  # by the product of the two noises
    by_chance = _STANDARD_ERRORS**2 * (turn_var[..., None] * inflation / power)
    share = 1 - by_chance / np.maximum(turn**2, by_chance)
    return share * turn, turn_var * (share * inflation).mean(axis=-1)


def _pair_means(pilot_symbols: tuple[int, ...]) -> Real:
    """[merged symbol, pilot_symbol]. A line through adjacent symbols would amplify their noise."""
    groups: list[list[int]] = []
    for symbol in pilot_symbols:
        if groups and groups[-1] == [symbol - 1]:
            groups[-1].append(symbol)
        else:
            groups.append([symbol])
    return np.array([np.isin(pilot_symbols, group) / len(group) for group in groups], np.float32)


@dataclass(frozen=True)
class _TimeFilter:
    """Pilot symbols are merged before the steps over frequency, and spread out after them."""

    merge: Real  # [merged symbol, pilot_symbol]
    spread: Real  # [symbol, merged symbol]


@lru_cache(maxsize=256)
def _time_filter(pilot_symbols: tuple[int, ...], symbols: int, in_time: str) -> _TimeFilter:
    merge = _pair_means(pilot_symbols)
    if in_time == "average" or len(merge) == 1:
        mean = np.full((1, len(pilot_symbols)), 1 / len(pilot_symbols), np.float32)
        return _TimeFilter(mean, np.ones((symbols, 1), np.float32))
    # Unlike `radio.interpolation`, OCUDU extends the outer lines to the ends of the slot.
    centres = merge @ pilot_symbols
    times = np.arange(symbols)
    before = (np.searchsorted(centres, times) - 1).clip(0, len(centres) - 2)
    weight = (times - centres[before]) / np.diff(centres)[before]
    spread = np.zeros((symbols, len(centres)), np.float32)
    spread[times, before] = 1 - weight
    spread[times, before + 1] = weight
    return _TimeFilter(merge, spread)
