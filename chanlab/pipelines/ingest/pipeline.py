"""Import a file as a dataset version."""

from collections.abc import Callable
from contextlib import ExitStack
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from chanlab.errors import InputError
from chanlab.formats.files import open_file
from chanlab.formats.variable import Scratch
from chanlab.pipelines.ingest.options import DEFAULT_SCS_KHZ, ImportOptions, scenario_for
from chanlab.pipelines.ingest.quality import Survey
from chanlab.pipelines.ingest.recording import Recording, pilot_mask
from chanlab.pipelines.ingest.sources import Sources
from chanlab.pipelines.ingest.splits import Sketches, deal
from chanlab.platform import shards
from chanlab.platform.datasets import Datasets, DatasetVersion
from chanlab.platform.workspace import Workspace
from chanlab.radio.impairments import Impairments
from chanlab.radio.ranges import show_ranges
from chanlab.radio.scenario import Scenario
from chanlab.radio.scenario_file import preset_names

OnProgress = Callable[[str, float], None]
_SLOT_SYMBOLS = 14


def import_dataset(
    workspace: Workspace,
    path: Path,
    options: ImportOptions,
    on_progress: OnProgress = lambda doing, done: None,
) -> DatasetVersion:
    """Register the channels in a file or folder, with a scenario of the same name."""
    datasets = Datasets(workspace)
    with datasets.staging() as folder:
        with datasets.staging() as scratch, ExitStack() as resources:
            on_progress(f"Opening {path.name}", 0)
            sources = Sources(open_file(path, Scratch(scratch), resources), options, resources)
            scenario = scenario_for(sources.channels, options, pilot_mask(sources))
            try:
                scenario, quality = _write(folder, sources, scenario, on_progress)
            except OSError as error:
                raise InputError(f"cannot write into {workspace.home}: {error.strerror}") from None
            origin = _origin(sources)
            del sources  # unmaps the scratch files, whose space the cache may need
        on_progress("Versioning", 1)
        return datasets.register(folder, scenario, origin, quality)


def _write(
    folder: Path, sources: Sources, scenario: Scenario, on_progress: OnProgress
) -> tuple[Scenario, dict[str, Any]]:
    """Fill the folder. Returns the scenario, with a recording's SNR, and the quality summary."""
    channels, layout, shape = sources.channels, scenario.layout(), scenario.trajectory_shape
    # Once as shards and once in the cache.
    sources.file.scratch.reserve(2 * prod(channels.shape) * channels.dtype.itemsize)
    groups = sources.groups()
    recording = Recording(sources, layout) if sources.options.is_recorded else None
    survey, sketches, powers = Survey(layout), Sketches(prod(shape)), []
    count, size = channels.shape[0], shards.shard_size(shape)
    for index, start in enumerate(range(0, count, size)):
        on_progress(f"Reading {sources.file.path.name}", start / count)
        values = shards.canonical(channels.read(start, start + size))
        shards.write_shard(folder, index, values)
        unit, power = survey.add(values)
        sketches.add(unit)
        powers.append(power)
        if recording:
            pilots = recording.read(start, values, power)
            shards.write_shard(folder, index, shards.canonical(pilots), "pilots")

    power = np.concatenate(powers)
    findings = survey.findings(*((recording.finite, recording.lost(power)) if recording else ()))
    splits, repeats, leaks = deal(sketches.joined(), groups, findings, scenario.seed)
    warnings = [*_assumptions(sources, scenario), *findings.warnings, *leaks]
    if recording:
        noise_var = recording.noise_var(power, splits, warnings)
        shards.write_recording(folder, layout, noise_var)
        snr_db = shards.recorded_snr_db(noise_var, splits)
        scenario = scenario.model_copy(update={"snr_db": (snr_db,)})
    shards.write_index(folder, shape, np.zeros(count, []), splits)
    return scenario, findings.summary | repeats | {"warnings": warnings}


def _assumptions(sources: Sources, scenario: Scenario) -> list[str]:
    notes, grid, layout = list(dict.fromkeys(sources.notes)), scenario.grid, scenario.layout()
    if sources.options.scs_khz is None:
        notes.append(f"the subcarrier spacing is taken as {DEFAULT_SCS_KHZ:g} kHz: see --scs-khz")
    if grid.subcarriers == _SLOT_SYMBOLS < grid.symbols:
        notes.append(f"{grid.symbols} symbols of 14 subcarriers: are those two axes swapped?")
    if scenario.name in preset_names():
        notes.append(f"in this workspace, {scenario.name} now means this data and not the preset")
    if layout.scattered:
        notes.append(
            "the pilots are scattered: families that need them on a grid see each pilot "
            "symbol's gaps filled by linear interpolation"
        )
    return notes


def _origin(sources: Sources) -> dict[str, Any]:
    """Enough to import it again: the file, and the options that were given."""
    defaults = vars(ImportOptions(name=sources.options.name, axes=""))
    given = {key: value for key, value in vars(sources.options).items() if value != defaults[key]}
    return {
        "kind": "imported",
        "file": sources.file.path.resolve().name,
        "format": sources.file.format,
        "dtype": sources.channels.dtype.name,
        "var": sources.channels.variable.name,
    } | {key: _plain(value) for key, value in given.items()}


def _plain(value: Any) -> Any:
    if isinstance(value, Impairments):
        return value.model_dump_json(exclude_defaults=True)  # JSON is inline YAML too
    if not isinstance(value, tuple):
        return value
    if all(isinstance(item, int) for item in value):
        return show_ranges(value)
    return ",".join(f"{item:g}" for item in value)
