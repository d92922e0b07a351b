"""The `channel` section of a scenario: where its channels come from."""

from typing import Annotated, Literal

from pydantic import Field

from chanlab.radio.spec import Draw, OneOrMore, Section


class TdlChannel(Section):
    """Tapped delay lines of TR 38.901, clause 7.7.2."""

    model: Literal["tdl"] = "tdl"
    profiles: Annotated[tuple[str, ...], OneOrMore, Field(min_length=1)]
    delay_spread_ns: Draw
    doppler_hz: Draw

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
