"""The settings of NR DM-RS with CP-OFDM (TS 38.211, clauses 6.4.1.1 and 7.4.1.1)."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from chanlab.radio.layout import MAX_RB
from chanlab.radio.spec import AnyCase, OneOrMore, Section

SYMBOLS_PER_SLOT = 14
Ports = Annotated[tuple[Annotated[int, Field(ge=0, le=11)], ...], OneOrMore]


class DmrsSettings(Section):
    """What was sent. The defaults put one port on the pilots of `demo` and `siso-51rb`.

    Attributes:
        config_type: 1 is every second subcarrier, and 2 is two pairs in each RB.
        length: 1 for single symbols, 2 for double ones.
        additional_position: How many DM-RS positions may follow the first.
        mapping_type: "a" counts from the slot's start, and "b" from the allocation's.
        type_a_position: The first DM-RS symbol of mapping type A.
        first_symbol: The allocation's first symbol within the slot.
        last_symbol: Its last one.
        ports: The ports to estimate. Antenna port 1000 is 0.
        other_ports: Ports that were sent at the same time with the same sequence.
        n_id: The scrambling identity, or the cell's if none is configured.
        n_scid: The scrambling selector.
        slot_number: The number of the first slot within its frame.
        first_rb: The allocation's first RB, counted from point A.
        boost_db: The power of a DM-RS element over that of a data element.
        carrier_ghz: Given if the grid still has the phase that clause 5.4 puts on each symbol.

    Raises:
        pydantic.ValidationError: For ports or symbols that the specification does not have.
    """

    config_type: int = Field(default=2, ge=1, le=2)
    length: int = Field(default=1, ge=1, le=2)
    additional_position: int = Field(default=1, ge=0, le=3)
    mapping_type: Annotated[Literal["a", "b"], AnyCase] = "a"
    type_a_position: int = Field(default=2, ge=2, le=3)
    first_symbol: int = Field(default=0, ge=0, lt=SYMBOLS_PER_SLOT)
    last_symbol: int = Field(default=13, ge=0, lt=SYMBOLS_PER_SLOT)
    ports: Annotated[Ports, Field(min_length=1)] = (0,)
    other_ports: Ports = ()
    n_id: int = Field(default=0, ge=0, le=65535)
    n_scid: int = Field(default=0, ge=0, le=1)
    slot_number: int = Field(default=0, ge=0, lt=640)
    first_rb: int = Field(default=0, ge=0, lt=2200 + MAX_RB)
    boost_db: float = Field(default=0, ge=-30, le=30)
    carrier_ghz: float | None = Field(default=None, ge=0.1, le=100)

    @model_validator(mode="after")
    def _ports_exist(self) -> Self:
        sent = self.ports + self.other_ports
        count = (4 if self.config_type == 1 else 6) * self.length
        if max(sent) >= count:
            raise ValueError(
                f"port {max(sent)} does not exist: config_type {self.config_type} with length "
                f"{self.length} has ports 0 to {count - 1}"
            )
        if len(set(sent)) < len(sent):
            raise ValueError("name each port once in ports and other_ports")
        return self

    @model_validator(mode="after")
    def _symbols_exist(self) -> Self:
        type_a = self.mapping_type == "a"
        if self.length == 2 and self.additional_position > 1:
            raise ValueError("with length 2, additional_position is 0 or 1")
        if type_a and self.additional_position == 3 and self.type_a_position == 3:
            raise ValueError("additional_position 3 needs type_a_position 2")
        if type_a and self.first_symbol > self.type_a_position:
            raise ValueError(f"mapping type A starts by symbol {self.type_a_position}: use type B")
        if type_a:
            earliest = max(3, self.type_a_position + self.length - 1)
        else:
            earliest = self.first_symbol + (4 if self.length == 2 else 0)
        if self.last_symbol < earliest:
            raise ValueError(
                f"last_symbol is {self.last_symbol}; this DM-RS needs {earliest} or more"
            )
        return self
