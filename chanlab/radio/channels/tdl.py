"""Tapped delay lines (TR 38.901, clause 7.7.2).

    H[n, k] = sum over taps l of sqrt(p_l) g_l[n] exp(-j 2 pi f[k] tau_l)

Each g_l fades with Jakes' spectrum, independently of the other taps, and is correlated between
antennas. The fading is Gaussian, so `TapFilter` is the limit unless there is a line of sight.
"""

from functools import lru_cache
from math import ceil, prod
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import AfterValidator, Discriminator, Field, Tag, field_validator, model_validator

from chanlab.errors import suggest
from chanlab.radio.arrays import Complex, Conditions, Real
from chanlab.radio.channels.base import ChannelGrid, LimitKind, SimulatedChannel
from chanlab.radio.channels.fading import rayleigh
from chanlab.radio.channels.keys import DelayNs, DelaySpreadNs, profile_among
from chanlab.radio.channels.paths import by_slot, on_subcarriers
from chanlab.radio.channels.records import Record, as_conditions
from chanlab.radio.channels.tap_filter import TapFilter, joint_factor_fits
from chanlab.radio.correlation import antenna_correlation
from chanlab.radio.layout import PilotLayout
from chanlab.radio.profiles import FIXED_TDL, LOS_DOPPLER, SCALED_TDL, DelayProfile, tdl_profile
from chanlab.radio.spec import AnyCase, Draw, OneOrMore, Section, check_name, one_of

# TS 38.101-4, Annex B.2.3.1: the correlation between the outermost base-station antennas.
_CORRELATION_LEVELS = {"low": 0.0, "medium": 0.3, "medium-a": 0.3, "high": 0.9}
# Trajectories are made in groups of about this many values, which stay in the processor's cache.
# The size of a group decides the order of the random draws, and so every dataset's digest.
_GROUP_VALUES = 2**18
_LARGEST_GROUP = 32

PowerDb = Annotated[float, Field(ge=-300, le=300)]


class OwnProfile(Section):
    """A user's own taps. `los_db` adds a line of sight at the first one's delay."""

    name: Annotated[str, AfterValidator(check_name)] = "own"
    delays_ns: Annotated[tuple[DelayNs, ...], OneOrMore, Field(min_length=1, max_length=256)]
    powers_db: Annotated[tuple[PowerDb, ...], OneOrMore]
    los_db: PowerDb | None = None

    @model_validator(mode="after")
    def _one_power_for_each_delay(self) -> Self:
        if len(self.delays_ns) != len(self.powers_db):
            raise ValueError(
                f"{len(self.delays_ns)} delays_ns and {len(self.powers_db)} powers_db: "
                "give one power for each delay"
            )
        return self


TdlProfile = Annotated[
    Annotated[str, profile_among([*SCALED_TDL, *FIXED_TDL]), Tag("<name>")]
    | Annotated[OwnProfile, Tag("<taps>")],
    Discriminator(lambda given: "<taps>" if isinstance(given, dict | OwnProfile) else "<name>"),
]


class TdlChannel(SimulatedChannel):
    """Tapped delay lines: those of TR 38.901 and TS 38.101-4, or a user's own.

    Attributes:
        profiles: Each trajectory draws one of them.
        delay_spread_ns: The RMS delay spread that TDL-A to TDL-E are scaled to.
        antenna_correlation: Between the outermost antennas of a row or a column, from 0 to 1.
    """

    model: Annotated[Literal["tdl"], AnyCase] = "tdl"
    profiles: Annotated[tuple[TdlProfile, ...], OneOrMore, Field(min_length=1, max_length=1000)]
    delay_spread_ns: DelaySpreadNs | None = None
    antenna_correlation: Draw = Draw(choices=(0.0,))

    @field_validator("antenna_correlation", mode="before")
    @classmethod
    def _levels_by_name(cls, given: Any) -> Any:
        if isinstance(given, list | tuple):
            return [cls._levels_by_name(item) for item in given]
        if not isinstance(given, str):
            return given
        if given.lower() not in _CORRELATION_LEVELS:
            raise ValueError(f"unknown level {given[:40]!r}; {suggest(given, _CORRELATION_LEVELS)}")
        return _CORRELATION_LEVELS[given.lower()]

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not 0 <= self.antenna_correlation.bounds[0] <= self.antenna_correlation.bounds[1] <= 1:
            raise ValueError("antenna_correlation must lie between 0 and 1")
        scaled = [name for name in self.profile_names if name in SCALED_TDL]
        if scaled and not self.delay_spread_ns:
            raise ValueError(f"{scaled[0]} needs delay_spread_ns")
        if self.delay_spread_ns and not scaled:
            raise ValueError("delay_spread_ns scales only TDL-A to TDL-E: remove it")
        own = [profile.name for profile in self.profiles if isinstance(profile, OwnProfile)]
        if len(set(own)) < len(own):
            raise ValueError("give each of your own profiles a different name")
        return self

    @property
    def profile_names(self) -> list[str]:
        return [profile if isinstance(profile, str) else profile.name for profile in self.profiles]

    def profile(self, name: str, delay_spread_ns: float) -> DelayProfile:
        """The taps of one of `profile_names`. Only TDL-A to TDL-E take the delay spread."""
        given = self.profiles[self.profile_names.index(name)]
        if isinstance(given, str):
            return tdl_profile(given, delay_spread_ns)
        los_db = -np.inf if given.los_db is None else given.los_db
        return DelayProfile.from_db(given.delays_ns, given.powers_db, los_db)

    @property
    def delay_spread_range_ns(self) -> tuple[float, float]:
        fixed = [name for name in self.profile_names if name not in SCALED_TDL]
        spreads_ns = [self.profile(name, 0).delay_spread_ns for name in fixed]
        if self.delay_spread_ns:
            spreads_ns += self.delay_spread_ns.bounds
        return min(spreads_ns), max(spreads_ns)

    def longest_delays_ns(self) -> dict[str, float]:
        own = [max(profile.delays_ns) for profile in self.profiles if not isinstance(profile, str)]
        return {"profiles.delays_ns": max(own, default=0)} | super().longest_delays_ns()

    def limit_kind(self, layout: PilotLayout) -> LimitKind | None:
        profiles = [self.profile(name, 1) for name in self.profile_names]
        most_taps = max(len(profile.powers) for profile in profiles)
        if not joint_factor_fits(layout, most_taps):
            return None
        return "reference" if any(profile.los_power for profile in profiles) else "limit"

    def limit_filter(
        self, layout: PilotLayout, slots: int, record: np.void, noise_level: Real
    ) -> TapFilter:
        profile = self.profile(record["profile"], record["delay_spread_ns"])
        return TapFilter(
            layout, slots, profile, record["doppler_hz"], record["antenna_correlation"], noise_level
        )

    def simulate(
        self, grid: ChannelGrid, count: int, rng: np.random.Generator
    ) -> tuple[Complex, Conditions]:
        """The last group is made whole and then cut, so a larger count begins with the same."""
        size = min(ceil(_GROUP_VALUES / prod(grid.trajectory_shape)), _LARGEST_GROUP)
        channels = np.empty((count, *grid.trajectory_shape), dtype=np.complex64)
        records = []
        for start in range(0, count, size):
            drawn = [self._draw(grid, rng) for _ in range(size)]
            channels[start : start + size] = self._simulate_group(grid, drawn, rng)[: count - start]
            records += drawn
        return channels, as_conditions(records[:count])

    def _draw(self, grid: ChannelGrid, rng: np.random.Generator) -> Record:
        name = one_of(self.profile_names, rng)
        if self.delay_spread_ns and name in SCALED_TDL:
            spread_ns = self.delay_spread_ns.sample(rng)
        else:
            spread_ns = self.profile(name, 0).delay_spread_ns
        return {
            "profile": name,
            "delay_spread_ns": spread_ns,
            **self.draw_motion(rng),
            "antenna_correlation": self.antenna_correlation.sample(rng),
            "scs_khz": one_of(grid.spacings_khz, rng),
        }

    def _simulate_group(
        self, grid: ChannelGrid, records: list[Record], rng: np.random.Generator
    ) -> Complex:
        """[trajectory, slot, antenna, symbol, subcarrier]"""
        layout = grid.layout
        profiles = [self.profile(each["profile"], each["delay_spread_ns"]) for each in records]
        delays_s, powers = _padded_taps(profiles)
        spacings_khz = np.array([record["scs_khz"] for record in records])
        dopplers_hz = np.array([record["doppler_hz"] for record in records])
        cycles_per_symbol = dopplers_hz * layout.symbol_duration_s * layout.scs_khz / spacings_khz

        fading = rayleigh((layout.antennas, powers.shape[1]), grid.steps, cycles_per_symbol)
        amplitudes = np.sqrt(powers).astype(np.float32)
        gains = fading.gains * amplitudes[:, None, None]  # [trajectory, node, antenna, tap]
        for row, (record, profile) in enumerate(zip(records, profiles, strict=True)):
            if record["antenna_correlation"]:
                mixing = _correlation_root(layout.array_shape, record["antenna_correlation"])
                parts = gains[row].view(np.float32)
                parts[:] = mixing @ parts
            if profile.los_power:
                # As in Sionna, the line of sight reaches all antennas in the same phase.
                turns = LOS_DOPPLER * fading.times[row, :, None] + rng.uniform()
                gains[row, ..., 0] += np.sqrt(profile.los_power) * np.exp(2j * np.pi * turns)
        at_nodes = on_subcarriers(gains, delays_s * 1e3 * spacings_khz[:, None], layout.subcarriers)
        return by_slot(fading.at_steps(at_nodes), layout)


def _padded_taps(profiles: list[DelayProfile]) -> tuple[Real, Real]:
    """Delays in seconds and powers, both [profile, tap]. Short profiles get taps of no power."""
    shape = (len(profiles), max(len(profile.powers) for profile in profiles))
    delays_s = np.zeros(shape)
    powers = np.zeros(shape)
    for row, profile in enumerate(profiles):
        taps = len(profile.powers)
        delays_s[row, :taps] = profile.delays_s
        powers[row, :taps] = profile.powers
    return delays_s, powers


@lru_cache(maxsize=8)
def _correlation_root(array_shape: tuple[int, int, int], alpha: float) -> Real:
    """[antenna, antenna], from eigenvalues: Cholesky fails on large, highly correlated arrays."""
    powers, vectors = np.linalg.eigh(antenna_correlation(array_shape, alpha))
    return ((vectors * np.sqrt(powers.clip(0))) @ vectors.T).astype(np.float32)
