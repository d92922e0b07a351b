"""Observations from a file, and the estimate to one."""

import tempfile
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import savemat

from chanlab.errors import ChanlabError, InputError
from chanlab.formats.files import DataFile, open_file
from chanlab.formats.variable import Scratch
from chanlab.pipelines.estimate import Received, parse_dmrs
from chanlab.pipelines.ingest.options import ImportOptions
from chanlab.pipelines.ingest.recording import check_fit
from chanlab.pipelines.ingest.sources import Sources
from chanlab.platform.files import replacing
from chanlab.radio.arrays import Complex, from_parts
from chanlab.radio.observation import Estimate, Observation
from chanlab.radio.ranges import parse_ranges
from chanlab.radio.scenario import AnyScenario, Scenario

SUFFIXES = (".npy", ".mat")
# Options of an import under which a file's values differ from what they seem to be.
_CONVERSIONS = ("raw", "imag_first", "fft_order", "subcarriers")


def check_target(source: Path, target: Path) -> None:
    """Raise InputError unless the estimate can be written to `target` without losing `source`."""
    if target.suffix.lower() not in SUFFIXES:
        raise InputError(f"--out {target}: the name must end in {' or '.join(SUFFIXES)}")
    if target.exists() and source.exists() and target.samefile(source):
        raise InputError(f"--out {target} is the input file: choose another name")


def read_observation(
    path: Path,
    variable: str | None,
    request: Callable[[Complex], Received],
    scenario: AnyScenario,
    origin: Mapping[str, Any],
    axes: str | None = None,
) -> tuple[Observation[Any], list[str]]:
    """A file with the axes of a request, or else one like the file that was imported.

    Args:
        path: The file.
        variable: Its variable, if it has several.
        request: Adds what else is known of the values.
        scenario: That of the model.
        origin: Of the model's dataset. It tells how that was imported, if it was.
        axes: The file's axes, named as for an import.

    Returns:
        The observation, and warnings.

    Raises:
        InputError: If the file fits neither reading. The message gives both reasons.
    """
    imported = dict(origin) if origin.get("kind") == "imported" else {}
    if axes is not None:
        imported["axes"] = axes
    with tempfile.TemporaryDirectory() as scratch, ExitStack() as resources:
        file = open_file(path, Scratch(Path(scratch)), resources, imported.get("raw"))

        def as_request() -> Observation[Any]:
            found = file.pick(variable)
            return request(from_parts(found.load().joined(found.dtype))).observation(scenario)

        def as_imported() -> Observation[Any]:
            return _as_imported(file, variable, imported, request, scenario, resources)

        if axes is not None:
            return as_imported(), []
        if not imported:
            return as_request(), []
        readings = {"as a request": as_request, f"as imported ({imported['axes']})": as_imported}
        found = []
        refusals = []
        for name, read in readings.items():
            try:
                found.append(read())
            except ChanlabError as error:
                refusals.append(f"{name}, {error}")
    if not found:
        raise InputError(f"{path.name} does not fit: {'; and '.join(refusals)}; see --axes")
    if any(key in imported for key in _CONVERSIONS):  # then prefer the reading as imported
        return found[-1], []
    if len(found) == 1 or np.array_equal(found[0].values, found[1].values):
        return found[0], []
    return found[0], [
        f"axes: {path.name} is read as a request's pilots; to read it as the imported file was, "
        f"give --axes {imported['axes']}"
    ]


def _as_imported(
    file: DataFile,
    variable: str | None,
    imported: Mapping[str, Any],
    request: Callable[[Complex], Received],
    scenario: AnyScenario,
    resources: ExitStack,
) -> Observation[Any]:
    """Read the file with the options of the import, whose `origin` is `imported`."""
    if not isinstance(scenario, Scenario):
        raise InputError(f"--axes is for OFDM, and {scenario.name} has a block waveform")
    variable = variable or _observed_variable(file, imported)
    options = ImportOptions(
        name=scenario.name,
        axes=imported["axes"],
        var=variable,
        real=imported.get("real", False),
        raw=imported.get("raw"),
        imag_first=imported.get("imag_first", False),
        fft_order=imported.get("fft_order", False),
        subcarriers=parse_ranges(imported.get("subcarriers", "")),
    )
    sources = Sources(file, options, resources)
    slots = imported.get("slots", 1)
    if sources.channels.size("sample") % slots == 0:
        sources = Sources(file, replace(options, slots=slots), resources)
    count = sources.channels.shape[0]
    received = request(sources.channels.read(0, count))

    if received.dmrs is None and "dmrs" in imported:
        if "slot_numbers" in imported:
            raise InputError("the imported samples had slot numbers of their own: give --dmrs")
        received = replace(received, dmrs=parse_dmrs(imported["dmrs"]))
    if received.dmrs is not None:
        return received.observation(scenario)
    values = received.values
    is_received = variable == imported.get("received", "").partition("@")[0]
    if "sent" in imported and (is_received or not scenario.has_truth):
        sent = sources.grids(imported["sent"], may_be_real=True)
        check_fit(sent, sources, broadcast=(0, 1, 2))
        with np.errstate(all="ignore"):  # only the pilots are kept, and those are checked
            values = values / sent.read(0, count)
    if values.shape[3:] == scenario.trajectory_shape[2:]:
        values = _pilots_of_grid(values, received.pilot_symbols, scenario)
    return replace(received, values=values).observation(scenario)


def _observed_variable(file: DataFile, imported: Mapping[str, Any]) -> str | None:
    """Of the imported variables, the first that this file has. Observed ones precede the truth."""
    for key in ("received", "ls", "var"):
        name = imported.get(key, "").partition("@")[0]
        with suppress(ChanlabError):
            file.pick(name)
            return str(name)
    return None


def _pilots_of_grid(grid: Complex, symbols: tuple[int, ...] | None, scenario: Scenario) -> Complex:
    """LS values on the whole grid, cut down to the scenario's pilots on `symbols`."""
    layout = scenario.layout()
    symbols = symbols or layout.pilot_symbols
    if symbols[-1] >= layout.symbols:
        raise InputError(f"pilot_symbols: symbol {symbols[-1]} is outside the file's grid")
    if layout.shares_pilots:
        return grid[..., list(symbols), :][..., layout.pilot_index[0]]
    if grid.shape[2] != layout.antennas:
        raise InputError(f"the file has {grid.shape[2]} antennas, and {layout.antennas} are needed")
    return replace(layout, pilot_symbols=symbols).at_pilots(grid)


def write_estimate(path: Path, estimate: Estimate) -> None:
    """A .npy file holds the channel; a .mat file also `error_var` and `noise_var`."""
    with replacing(path) as file:
        if path.suffix.lower() == ".mat":
            names = ("channel", "error_var", "noise_var")
            savemat(file, {name: getattr(estimate, name) for name in names})
        else:
            np.save(file, estimate.channel)
