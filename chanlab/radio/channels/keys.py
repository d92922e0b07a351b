"""Types of scenario keys that several channel models have. Each catches a wrong unit."""

from collections.abc import Collection
from typing import Annotated

from pydantic import AfterValidator

from chanlab.radio.spec import Draw, check_nanoseconds


def _check_delay(delay_ns: float) -> float:
    if delay_ns < 0:
        raise ValueError(f"{delay_ns:g} ns is negative; delays start at 0")
    return check_nanoseconds(delay_ns)


def _check_delays(draw: Draw) -> Draw:
    for delay_ns in draw.choices or draw.bounds:
        _check_delay(delay_ns)
    return draw


def _check_carrier(value: float) -> float:
    if not 0.1 <= value <= 100:
        raise ValueError(f"{value:g} is outside 0.1 to 100: the unit is GHz, so 3.5e9 Hz is 3.5")
    return value


def profile_among(known: Collection[str]) -> AfterValidator:
    """Marks a key that takes one of these upper-case names, written in any case."""

    def check(name: str) -> str:
        if name.upper() not in known:
            raise ValueError(f"unknown profile {name[:40]!r}; choose from {', '.join(known)}")
        return name.upper()

    return AfterValidator(check)


CarrierGhz = Annotated[float, AfterValidator(_check_carrier)]
DelayNs = Annotated[float, AfterValidator(_check_delay)]
DelaySpreadNs = Annotated[Draw, AfterValidator(_check_delays)]
