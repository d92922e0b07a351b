"""Scenarios from YAML files and from the presets that ship in the package."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from chanlab.errors import InputError, NotFoundError, TooLargeError, suggest
from chanlab.radio.block.scenario import BlockScenario
from chanlab.radio.impairments import Impairments
from chanlab.radio.plain_yaml import read_yaml
from chanlab.radio.scenario import AnyScenario, Scenario
from chanlab.radio.spec import check_name, describe

MAX_BYTES = 2**20
_INLINE_MARKS = ("{", ": ", "\n")  # YAML with keys has one of these, and a path hardly ever
_PRESETS = Path(__file__).with_name("presets")
_WAVEFORMS: dict[str, type[AnyScenario]] = {"ofdm": Scenario, "block": BlockScenario}


def preset_names() -> list[str]:
    """The names of the scenarios that ship with chanlab, in alphabetical order."""
    return sorted(path.stem for path in _PRESETS.glob("*.yaml"))


def is_path(reference: str) -> bool:
    """Whether `reference` means a file. Names hold neither dots nor slashes."""
    return any(mark in reference for mark in (".", "/", os.sep))


def load_scenario(reference: str | Path) -> AnyScenario:
    """Read a scenario. This imports neither Sionna nor PyTorch.

    Args:
        reference: The name of a preset, such as "demo", or the path of a YAML file. A text is a
            path if it has a dot or a slash.

    Returns:
        A `Scenario`, or a `BlockScenario` if the file says `waveform: block`.

    Raises:
        NotFoundError: If there is no such preset.
        InputError: If the file cannot be read or is wrong. The message names the key or the line.
    """
    if isinstance(reference, Path) or is_path(reference):
        path = Path(reference).expanduser()
    elif reference.lower() in preset_names():
        path = _PRESETS / f"{reference.lower()}.yaml"
    else:
        raise NotFoundError(f"unknown scenario {reference!r}; {suggest(reference, preset_names())}")
    content = _read_bytes(path, "scenario")
    try:
        fields = _read_fields(content, "'grid' and 'channel'")
        if "name" not in fields:
            fields["name"] = _name_of(path)
        return parse_scenario(fields)
    except InputError as error:
        raise type(error)(f"{path.name}: {error}") from None


def parse_scenario(fields: Mapping[str, Any]) -> AnyScenario:
    """Validate a scenario that is given as plain data, as in a file or from `model_dump`.

    Raises:
        InputError: For the first wrong key, with its path.
    """
    waveform = str(fields.get("waveform", "ofdm")).lower()
    if waveform not in _WAVEFORMS:
        raise InputError(f"unknown waveform {waveform!r}; {suggest(waveform, _WAVEFORMS)}")
    try:
        return _WAVEFORMS[waveform].model_validate({**fields, "waveform": waveform})
    except ValidationError as error:
        raise InputError(describe(error)) from None


def load_impairments(given: str) -> Impairments:
    """Read an `impairments` section from YAML text, or from the file that `given` names.

    Either may hold the section's keys alone, or have them under the key `impairments`.
    """
    if any(mark in given for mark in _INLINE_MARKS):
        content = given.encode(errors="replace")
    else:
        content = _read_bytes(Path(given).expanduser(), "impairments file")
    fields = _read_fields(content, "'timing_offset_ns'")
    try:
        return Impairments.model_validate(fields.get("impairments", fields))
    except ValidationError as error:
        raise InputError(describe(error)) from None


def _read_bytes(path: Path, kind: str) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read the {kind} {path}: {error.strerror}") from None


def _name_of(path: Path) -> str:
    try:
        return check_name(path.stem)
    except InputError as error:
        raise InputError(f"add a key `name`, since the file's own will not do: {error}") from None


def _read_fields(content: bytes, usual_keys: str) -> dict[str, Any]:
    if len(content) > MAX_BYTES:
        raise TooLargeError("a scenario file may be at most 1 MiB")
    fields = read_yaml(content)
    if not isinstance(fields, dict):
        raise InputError(f"expected keys such as {usual_keys} at the top level")
    return fields
