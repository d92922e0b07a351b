"""Parsers and options that several commands share."""

import math
import re
from typing import Annotated

import typer

ScenarioName = Annotated[str, typer.Argument(metavar="SCENARIO", help="A name or a YAML file.")]

_UNITS_S = {"": 1, "s": 1, "m": 60, "min": 60, "h": 3600}


def duration(text: str) -> float:
    """Seconds from text such as 90s, 10m, 1.5h or 1h30m."""
    part = r"(\d+(?:\.\d+)?) ?(h|min|m|s|$)"
    plain = str(text).strip().lower()
    if re.fullmatch(f"(?:{part} ?)+", plain):
        seconds = sum(float(n) * _UNITS_S[unit] for n, unit in re.findall(part, plain))
        if 0 < seconds < math.inf:
            return seconds
    raise typer.BadParameter(f"{text!r} is not a duration such as 90s, 10m or 2h")


def positive(text: str) -> float:
    """A finite number above zero."""
    try:
        if 0 < float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise typer.BadParameter(f"{text!r} is not a positive number")


def scenario_name(reference: str) -> str:
    """The name that a scenario's models are registered under."""
    from chanlab.radio.scenario_file import is_path, load_scenario

    return load_scenario(reference).name if is_path(reference) else reference


MaxLatency = Annotated[
    float | None, typer.Option(parser=positive, metavar="MS", help="The champion's limit per slot.")
]
LatencyPercentile = Annotated[
    int, typer.Option(metavar="50|99", help="What --max-latency-ms limits.")
]
FamilyOption = Annotated[str | None, typer.Option(help="That family's best, not the champion.")]
VersionOption = Annotated[int | None, typer.Option(help="That version, not the champion.")]
