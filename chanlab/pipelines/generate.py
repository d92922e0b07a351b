"""Simulate a scenario in seeded shards, and register the result as a dataset version."""

from collections.abc import Callable, Iterator
from importlib.metadata import version

import numpy as np

from chanlab.errors import InputError, NotFoundError, suggest
from chanlab.platform import shards
from chanlab.platform.cluster import Cluster, Task, connect
from chanlab.platform.datasets import Datasets, DatasetVersion
from chanlab.platform.workspace import Workspace
from chanlab.radio.arrays import Complex, Conditions
from chanlab.radio.scenario import AnyScenario
from chanlab.radio.scenario_file import is_path, load_scenario, preset_names
from chanlab.simulators import simulate

# Told what is happening, and the share of it that is done.
OnProgress = Callable[[str, float], None]

_SHARDS_PER_WORKER = 2  # in flight: enough to keep it busy, and a bound on memory


def ignore_progress(doing: str, done: float) -> None:
    """The `OnProgress` of a caller that shows none."""


def generate(
    workspace: Workspace, scenario: AnyScenario, on_progress: OnProgress = ignore_progress
) -> DatasetVersion:
    """Simulate a scenario on the cluster, and register its channels.

    The shards depend on the scenario alone, so any number of workers gives the same digest.

    Raises:
        InputError: if the scenario has no channel model.
    """
    if not scenario.simulated:
        raise InputError(f"{scenario.name} has no channel model to simulate: import its data")
    datasets = Datasets(workspace)
    with datasets.staging() as folder:
        conditions = []
        with connect(workspace) as cluster:
            simulated = _simulate_shards(cluster, scenario, on_progress)
            for shard, (channels, drawn) in enumerate(simulated):
                shards.write_shard(folder, shard, channels)
                conditions.append(drawn.copy())  # or Ray would keep the channels with them
        splits = shards.split_8_1_1(scenario.trajectories, scenario.seed)
        shards.write_index(folder, scenario.trajectory_shape, np.concatenate(conditions), splits)
        origin = {"kind": "simulated", "sionna": version("sionna-no-rt")}
        return datasets.register(folder, scenario, origin)


def _simulate_shards(
    cluster: Cluster, scenario: AnyScenario, on_progress: OnProgress
) -> Iterator[tuple[Complex, Conditions]]:
    """Each shard's channels, [trajectory, ...], and what was drawn for them, in order."""
    size = shards.shard_size(scenario.trajectory_shape)
    total = scenario.trajectories
    counts = [min(size, total - start) for start in range(0, total, size)]
    tasks: dict[int, Task[tuple[Complex, Conditions]]] = {}
    for shard in range(len(counts)):
        on_progress(f"Simulating {scenario.name}", shard / len(counts))
        ahead = _SHARDS_PER_WORKER * cluster.capacity()  # asked each time, since nodes may join
        for later in range(shard + len(tasks), min(shard + ahead, len(counts))):
            tasks[later] = cluster.submit(simulate, scenario, counts[later], later)
        yield tasks.pop(shard).result()


def resolve(workspace: Workspace, reference: str) -> DatasetVersion | AnyScenario:
    """The dataset version that a name, NAME@VERSION or file stands for.

    For a preset or a scenario file that has no data yet, it is the scenario.

    Raises:
        NotFoundError: if there is no such dataset, version or preset.
    """
    datasets = Datasets(workspace)
    if is_path(reference):
        scenario = load_scenario(reference)
        same = [found for found in datasets.versions(scenario.name) if found.scenario == scenario]
        return same[-1] if same else scenario
    names = {found.name for found in datasets.versions()}
    if "@" in reference or reference.lower() in names:
        return datasets.find(reference)
    if reference.lower() not in preset_names():
        hint = suggest(reference, names.union(preset_names()))
        raise NotFoundError(f"unknown scenario {reference!r}; {hint}")
    return load_scenario(reference)


def dataset_for(
    workspace: Workspace, reference: str, on_progress: OnProgress = ignore_progress
) -> DatasetVersion:
    """As `resolve`, generating the data if there is none."""
    found = resolve(workspace, reference)
    if isinstance(found, DatasetVersion):
        return found
    return generate(workspace, found, on_progress)
