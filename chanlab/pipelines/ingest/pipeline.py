"""Import a file as a dataset version."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from chanlab.errors import InputError
from chanlab.formats.files import open_file
from chanlab.formats.variable import Scratch
from chanlab.pipelines.ingest.noisy_values import noisy_values
from chanlab.pipelines.ingest.options import DEFAULT_SCS_KHZ, ImportOptions, scenario_for
from chanlab.pipelines.ingest.recording import Recording, pilot_mask
from chanlab.pipelines.ingest.screening import Screening
from chanlab.pipelines.ingest.sources import Sources
from chanlab.pipelines.ingest.without_truth import NoisyShard, write_without_truth
from chanlab.platform import shards
from chanlab.platform.datasets import Datasets, DatasetVersion
from chanlab.platform.workspace import Workspace
from chanlab.radio.dmrs_settings import SYMBOLS_PER_SLOT
from chanlab.radio.ranges import show_ranges
from chanlab.radio.scenario import Scenario
from chanlab.radio.scenario_file import preset_names
from chanlab.radio.spec import Section

OnProgress = Callable[[str, float], None]
_SCRAMBLED_SNR_DB = -7  # pilots below this were probably descrambled with the wrong sequence


def import_dataset(
    workspace: Workspace,
    path: Path,
    options: ImportOptions,
    on_progress: OnProgress = lambda doing, done: None,
) -> DatasetVersion:
    """Register the channels in a file or folder, with a scenario of the same name.

    Args:
        workspace: Gets the dataset.
        path: The file, or a folder with one file for each sample.
        options: The variable, its axes, and what else is known of the signal.
        on_progress: Is told what is being done, and the share that is done.

    Returns:
        The version. Its `quality` has what the checks found, and the warnings.

    Raises:
        InputError: If the file cannot be read, does not fit the options, or has no usable sample.
            Nothing is registered then.
    """
    datasets = Datasets(workspace)
    with datasets.staging() as folder:
        with datasets.staging() as scratch, ExitStack() as resources:
            on_progress(f"Opening {path.name}", 0)
            file = open_file(path, Scratch(scratch), resources, options.raw)
            sources = Sources(file, options, resources)
            write = _write_channels if sources.has_truth else _write_noisy
            try:
                scenario, quality = write(folder, sources, on_progress)
            except OSError as error:
                raise InputError(f"cannot write into {workspace.home}: {error.strerror}") from None
            quality["warnings"] = [*_assumptions(sources, scenario), *quality["warnings"]]
            origin = _origin(sources)
            del file, sources  # unmaps the scratch files, whose space the cache may need
        on_progress("Versioning", 1)
        return datasets.register(folder, scenario, origin, quality)


def _write_channels(
    folder: Path, sources: Sources, on_progress: OnProgress
) -> tuple[Scenario, dict[str, Any]]:
    """Fill the folder. Returns the scenario, with a recording's SNR, and the quality summary."""
    channels = sources.channels
    scenario = scenario_for(channels, sources.options, pilot_mask(sources))
    layout = scenario.layout()
    shape = scenario.trajectory_shape
    _reserve(sources, prod(channels.shape))
    groups = sources.groups()
    recording = Recording(sources, layout) if sources.options.is_recorded else None
    screening = Screening(layout, channels.shape)
    powers = []
    count = channels.shape[0]
    size = shards.shard_size(shape)
    for index, start in enumerate(range(0, count, size)):
        on_progress(f"Reading {sources.file.path.name}", start / count)
        values = shards.canonical(channels.read(start, start + size))
        shards.write_shard(folder, index, values)
        powers.append(screening.add(values))
        if recording:
            pilots = recording.read(start, values, powers[-1])
            shards.write_shard(folder, index, shards.canonical(pilots), "pilots")

    power = np.concatenate(powers)
    if recording:
        findings = screening.survey.findings(recording.finite, recording.lost(power))
        recording.check_truth(findings, power)
    else:
        findings = screening.survey.findings()
    splits, quality = screening.splits(findings, groups, scenario.seed)
    if recording:
        noise_var = recording.noise_var(power, splits, quality["warnings"])
        shards.write_recording(folder, layout, noise_var)
        snr_db = shards.recorded_snr_db(noise_var, splits)
        scenario = scenario.model_copy(update={"snr_db": (snr_db,)})
    shards.write_index(folder, shape, np.zeros(count, []), splits)
    return scenario, quality


def _write_noisy(
    folder: Path, sources: Sources, on_progress: OnProgress
) -> tuple[Scenario, dict[str, Any]]:
    """As `_write_channels`, for a file without truth."""
    values = noisy_values(sources)
    scenario = values.scenario
    _reserve(sources, prod(sources.channels.shape[:2]) * int(values.measured.sum()))

    def pieces() -> Iterator[NoisyShard]:
        size = shards.shard_size(scenario.trajectory_shape)
        for index, piece in enumerate(values.shards()):
            on_progress(f"Reading {sources.file.path.name}", index * size / scenario.trajectories)
            yield piece

    groups = sources.groups()
    scenario, quality = write_without_truth(folder, scenario, values.measured, pieces(), groups)
    if sources.options.dmrs and quality["snr_db"]["median"] < _SCRAMBLED_SNR_DB:
        quality["warnings"].append(
            "most pilots hold hardly any channel: check n_id, n_scid, first_rb and slot_number in "
            "--dmrs, and if the samples are successive slots, add --slot-numbers consecutive"
        )
    return scenario, quality


def _reserve(sources: Sources, values: int) -> None:
    """Check that the disk has room for so many values, once as shards and once in DVC's cache."""
    sources.file.scratch.reserve(2 * values * sources.channels.dtype.itemsize)


def _assumptions(sources: Sources, scenario: Scenario) -> list[str]:
    """Warnings about what was assumed in reading the file."""
    notes = list(dict.fromkeys(sources.notes))
    grid = scenario.grid
    layout = scenario.layout()
    if sources.options.scs_khz is None:
        notes.append(f"the subcarrier spacing is taken as {DEFAULT_SCS_KHZ:g} kHz: see --scs-khz")
    if grid.subcarriers == SYMBOLS_PER_SLOT < grid.symbols:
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
    """An option's value as the command line would give it."""
    if isinstance(value, Section):
        return value.model_dump_json(exclude_defaults=True)  # JSON is inline YAML too
    if not isinstance(value, tuple):
        return value
    if all(isinstance(item, int) for item in value):
        return show_ranges(value)
    return ",".join(f"{item:g}" for item in value)
