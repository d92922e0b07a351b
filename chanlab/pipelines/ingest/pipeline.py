"""Import a file as a dataset version."""

from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from chanlab.errors import InputError
from chanlab.pipelines.ingest.axes import Grids, name_axes
from chanlab.pipelines.ingest.files import open_file
from chanlab.pipelines.ingest.options import ImportOptions, scenario_for
from chanlab.pipelines.ingest.variable import Scratch, Variable
from chanlab.platform import shards
from chanlab.platform.datasets import Datasets, DatasetVersion
from chanlab.platform.workspace import Workspace
from chanlab.radio.spec import check_name


def import_dataset(
    workspace: Workspace,
    path: Path,
    options: ImportOptions,
    on_progress: Callable[[str, float], None] = lambda doing, done: None,
) -> DatasetVersion:
    """Register the channels in `path`, with a scenario of the same name."""
    check_name(options.name)
    datasets = Datasets(workspace)
    with datasets.staging() as folder, datasets.staging() as scratch, ExitStack() as resources:
        file = open_file(path, Scratch(scratch), resources)
        channels = _channels(file.pick(options.var), options)
        scenario = scenario_for(channels, options)
        count, size = channels.shape[0], shards.shard_size(scenario.trajectory_shape)
        usable = []
        for index, start in enumerate(range(0, count, size)):
            on_progress(f"Reading {path.name}", start / count)
            values = channels.read(start, start + size)
            if not np.isfinite(values).all():
                raise InputError(f"{channels.variable.name} holds NaN or infinite values")
            usable.append(values.any(axis=(1, 2, 3, 4)))
            shards.write_shard(folder, index, shards.canonical(values))
        kept = np.concatenate(usable)
        splits = np.full(count, shards.EXCLUDED)
        splits[kept] = shards.split_8_1_1(int(kept.sum()), options.seed)
        shards.write_index(folder, scenario.trajectory_shape, np.zeros(count, []), splits)
        origin = {
            "kind": "imported",
            "file": str(path.resolve()),
            "format": file.format,
            "var": channels.variable.name,
            "axes": options.axes,
            "dtype": channels.dtype.name,
        }
        return datasets.register(folder, scenario, origin)


def _channels(variable: Variable, options: ImportOptions) -> Grids:
    channels = Grids(variable, name_axes(variable, options.axes))
    if not (channels.is_complex or options.real):
        raise InputError(
            f"{variable.name} holds real numbers. Say where the imaginary parts are: name an axis "
            "of 2 'complex', write 'subcarrier:complex' for interleaved parts, or give two "
            "variables as --var REAL,IMAG. If the channel has none, add --real"
        )
    return channels
