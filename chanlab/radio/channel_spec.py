"""The `channel` section of a scenario: where its channels come from."""

from typing import Annotated, Literal

from pydantic import Field, field_validator

from chanlab.errors import suggest
from chanlab.radio.profiles import SCALED_TDL
from chanlab.radio.spec import Draw, OneOrMore, Section


class TdlChannel(Section):
    """Tapped delay lines of TR 38.901, clause 7.7.2."""

    model: Literal["tdl"] = "tdl"
    profiles: Annotated[tuple[str, ...], OneOrMore, Field(min_length=1)]
    delay_spread_ns: Draw
    doppler_hz: Draw

    @field_validator("profiles")
    @classmethod
    def _known_profiles(cls, names: tuple[str, ...]) -> tuple[str, ...]:
        for name in names:
            if name.upper() not in SCALED_TDL:
                raise ValueError(f"unknown profile {name!r}; {suggest(name, SCALED_TDL)}")
        return tuple(name.upper() for name in names)

    @field_validator("delay_spread_ns", "doppler_hz")
    @classmethod
    def _not_negative(cls, draw: Draw) -> Draw:
        if draw.bounds[0] < 0:
            raise ValueError(f"{draw.bounds[0]:g} must not be negative")
        return draw

    @property
    def unit_power(self) -> bool:
        """Whether each trajectory is scaled to unit power when it is read."""
        return False


class ImportedChannel(Section):
    """Channels that came from a file."""

    model: Literal["imported"] = "imported"

    @property
    def unit_power(self) -> bool:
        # Otherwise path loss would decide the ranking.
        return True


ChannelSpec = Annotated[TdlChannel | ImportedChannel, Field(discriminator="model")]
