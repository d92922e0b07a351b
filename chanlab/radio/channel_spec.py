"""The `channel` section of a scenario: where its channels come from."""

from collections.abc import Collection
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import (
    AfterValidator,
    BeforeValidator,
    Discriminator,
    Field,
    Tag,
    field_validator,
    model_validator,
)

from chanlab.errors import suggest
from chanlab.radio.profiles import FIXED_TDL, SCALED_TDL, DelayProfile, tdl_profile
from chanlab.radio.spec import AnyCase, Draw, OneOrMore, Section, check_name

LIGHT_M_S = 299_792_458
# TS 38.101-4, Annex B.2.3.1: the correlation between the outermost base-station antennas.
_CORRELATION_LEVELS = {"low": 0.0, "medium": 0.3, "medium-a": 0.3, "high": 0.9}
_CDL = tuple(f"CDL-{letter}" for letter in "ABCDE")


def _nanoseconds(value: float) -> float:
    if value < 0:
        raise ValueError(f"{value:g} ns is negative; delays start at 0")
    if 0 < value < 0.01:
        raise ValueError(
            f"{value:g} is too small: the unit is nanoseconds, "
            f"so {value:g} seconds is written {value * 1e9:g}"
        )
    return value


def _gigahertz(value: float) -> float:
    if not 0.1 <= value <= 100:
        raise ValueError(f"{value:g} is outside 0.1 to 100: the unit is GHz, so 3.5e9 Hz is 3.5")
    return value


def _spread(draw: Draw) -> Draw:
    for value in draw.choices or draw.bounds:
        _nanoseconds(value)
    return draw


def _not_negative(unit: str) -> AfterValidator:
    def check(draw: Draw) -> Draw:
        if draw.bounds[0] < 0:
            raise ValueError(f"{draw.bounds[0]:g} {unit} is negative; 0 is a still channel")
        return draw

    return AfterValidator(check)


def _profile_among(known: Collection[str]) -> AfterValidator:
    def check(name: str) -> str:
        if name.upper() not in known:
            raise ValueError(f"unknown profile {name[:40]!r}; choose from {', '.join(known)}")
        return name.upper()

    return AfterValidator(check)


CarrierGhz = Annotated[float, AfterValidator(_gigahertz)]
DelaySpreadNs = Annotated[Draw, AfterValidator(_spread)]
PowerDb = Annotated[float, Field(ge=-300, le=300)]


class OwnProfile(Section):
    """A user's own taps. `los_db` adds a line of sight at the first one's delay."""

    name: Annotated[str, AfterValidator(check_name)] = "own"
    delays_ns: Annotated[
        tuple[Annotated[float, AfterValidator(_nanoseconds)], ...],
        OneOrMore,
        Field(min_length=1, max_length=256),
    ]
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
    Annotated[str, _profile_among([*SCALED_TDL, *FIXED_TDL]), Tag("<name>")]
    | Annotated[OwnProfile, Tag("<taps>")],
    Discriminator(lambda given: "<taps>" if isinstance(given, dict | OwnProfile) else "<name>"),
]


class SimulatedChannel(Section):
    """What all simulated channels share: motion, as a Doppler shift or as a speed."""

    doppler_hz: Annotated[Draw, _not_negative("Hz")] | None = None
    speed_kmh: Annotated[Draw, _not_negative("km/h")] | None = None
    carrier_ghz: CarrierGhz | None = None

    @model_validator(mode="after")
    def _one_kind_of_motion(self) -> Self:
        if (self.doppler_hz is None) == (self.speed_kmh is None):
            raise ValueError("give either doppler_hz, or speed_kmh with carrier_ghz")
        if self.speed_kmh and not self.carrier_ghz:
            raise ValueError("speed_kmh needs carrier_ghz, which turns it into a Doppler shift")
        return self

    @property
    def unit_power(self) -> bool:
        """Whether each trajectory is scaled to unit power when it is read."""
        return False

    @property
    def doppler_range_hz(self) -> tuple[float, float]:
        low, high = self._motion.bounds
        return self._as_doppler_hz(low), self._as_doppler_hz(high)

    @property
    def delay_spread_range_ns(self) -> tuple[float, float] | None:
        """None where the channel model draws the delay spread itself."""
        return None

    def draw_motion(self, rng: np.random.Generator) -> dict[str, float]:
        """`doppler_hz`, and `speed_kmh` if that is how the motion was given."""
        value = self._motion.sample(rng)
        speed = {"speed_kmh": value} if self.speed_kmh else {}
        return {"doppler_hz": self._as_doppler_hz(value), **speed}

    def check_fits(self, spacings_khz: tuple[float, ...]) -> None:
        """One gain per resource element describes only channels that keep OFDM orthogonal."""
        symbol_ns = 1e6 / max(spacings_khz)
        for key, delay_ns in self._delays_to_check().items():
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

    def _delays_to_check(self) -> dict[str, float]:
        spreads = self.delay_spread_range_ns
        return {"delay_spread_ns": spreads[1]} if spreads else {}

    @property
    def _motion(self) -> Draw:
        draw = self.speed_kmh or self.doppler_hz
        assert draw
        return draw

    def _as_doppler_hz(self, value: float) -> float:
        if self.speed_kmh and self.carrier_ghz:
            return value / 3.6 / LIGHT_M_S * self.carrier_ghz * 1e9
        return value


class TdlChannel(SimulatedChannel):
    """Tapped delay lines: those of TR 38.901 and TS 38.101-4, or a user's own."""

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
        spreads = [self.profile(name, 0).delay_spread_ns for name in fixed]
        spreads += self.delay_spread_ns.bounds if self.delay_spread_ns else ()
        return min(spreads), max(spreads)

    def _delays_to_check(self) -> dict[str, float]:
        own = [max(profile.delays_ns) for profile in self.profiles if not isinstance(profile, str)]
        return {"profiles.delays_ns": max(own, default=0)} | super()._delays_to_check()


class RayChannel(SimulatedChannel):
    """Rays from one terminal antenna to the base station's array."""

    carrier_ghz: CarrierGhz
    element: Annotated[Literal["sector", "omni"], AnyCase] = "sector"

    @property
    def unit_power(self) -> bool:
        # Otherwise the element's gain towards the terminal would decide the SNR.
        return True


class CdlChannel(RayChannel):
    """Clustered delay lines of TR 38.901, clause 7.7.1."""

    model: Annotated[Literal["cdl"], AnyCase] = "cdl"
    profiles: Annotated[
        tuple[Annotated[str, _profile_among(_CDL)], ...], OneOrMore, Field(min_length=1)
    ]
    delay_spread_ns: DelaySpreadNs

    @property
    def delay_spread_range_ns(self) -> tuple[float, float]:
        return self.delay_spread_ns.bounds


class CellChannel(RayChannel):
    """A terminal dropped into one sector of a cell of TR 38.901, clause 7.5."""

    model: Annotated[Literal["uma", "umi", "rma"], AnyCase]
    line_of_sight: bool | None = None  # None: drawn with the probability of Table 7.4.2-1
    indoor_probability: float = Field(default=0, ge=0, le=1)

    @model_validator(mode="after")
    def _within_the_models_range(self) -> Self:
        highest = 30 if self.model == "rma" else 100
        if not 0.5 <= self.carrier_ghz <= highest:
            raise ValueError(
                f"carrier_ghz is {self.carrier_ghz:g}; {self.model} covers 0.5 to {highest} GHz"
            )
        return self


class ImportedChannel(Section):
    """Channels that came from a file, or from a server's requests.

    `noisy` says that the values are LS estimates, and that the true channel is not known.
    """

    model: Annotated[Literal["imported"], AnyCase] = "imported"
    # Dumped only if it is set, so that older scenarios stay equal.
    noisy: bool = Field(default=False, exclude_if=lambda noisy: not noisy)

    @property
    def unit_power(self) -> bool:
        # Otherwise path loss would decide the ranking.
        return True


_TAGS = {"tdl": "<tdl>", "cdl": "<cdl>", "imported": "<imported>"} | dict.fromkeys(
    ("uma", "umi", "rma"), "<cell>"
)


def _model_of(given: Any) -> str:
    model = given.get("model", "tdl") if isinstance(given, dict) else getattr(given, "model", "tdl")
    return str(model).lower()


def _known_model(given: Any) -> Any:
    if (model := _model_of(given)) not in _TAGS:
        raise ValueError(f"unknown model {model[:40]!r}; {suggest(model, _TAGS)}")
    return given


ChannelSpec = Annotated[
    Annotated[TdlChannel, Tag("<tdl>")]
    | Annotated[CdlChannel, Tag("<cdl>")]
    | Annotated[CellChannel, Tag("<cell>")]
    | Annotated[ImportedChannel, Tag("<imported>")],
    Discriminator(lambda given: _TAGS.get(_model_of(given))),
    BeforeValidator(_known_model),
]
