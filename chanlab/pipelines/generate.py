"""Simulate a scenario in seeded shards, and register the result as a dataset version."""

from collections.abc import Callable
from importlib.metadata import version

import numpy as np

from chanlab.errors import InputError, NotFoundError, suggest
from chanlab.platform import shards
from chanlab.platform.cluster import Task, connect
from chanlab.platform.datasets import Datasets, DatasetVersion
from chanlab.platform.workspace import Workspace
from chanlab.radio.arrays import Complex, Conditions
from chanlab.radio.scenario import AnyScenario
from chanlab.radio.scenario_file import is_path, load_scenario, preset_names
from chanlab.simulators import simulate

# Told what is happening, and the share of it that is done.
OnProgress = Callable[[str, float], None]


def ignore_progress(doing: str, done: float) -> None:
    pass


def generate(
    workspace: Workspace, scenario: AnyScenario, on_progress: OnProgress = ignore_progress
) -> DatasetVersion:
    """The shards depend on the scenario alone, so any number of workers gives the same digest."""
    if not scenario.simulated:
        raise InputError(f"{scenario.name} has no channel model to simulate: import its data")
    size = shards.shard_size(scenario.trajectory_shape)
    total = scenario.trajectories
    counts = [min(size, total - start) for start in range(0, total, size)]
    datasets = Datasets(workspace)
    with datasets.staging() as folder:
        conditions = []
        with connect(workspace) as cluster:
            ahead = 2 * cluster.capacity()  # keeps the workers busy, and bounds what is in memory
            tasks: dict[int, Task[tuple[Complex, Conditions]]] = {}
            for shard in range(len(counts)):
                on_progress(f"Simulating {scenario.name}", shard / len(counts))
                for later in range(shard + len(tasks), min(shard + ahead, len(counts))):
                    tasks[later] = cluster.submit(simulate, scenario, counts[later], later)
                channels, drawn = tasks.pop(shard).result()
                shards.write_shard(folder, shard, channels)
                conditions.append(drawn.copy())
        splits = shards.split_8_1_1(total, scenario.seed)
        shards.write_index(folder, scenario.trajectory_shape, np.concatenate(conditions), splits)
        origin = {"kind": "simulated", "sionna": version("sionna-no-rt")}
        return datasets.register(folder, scenario, origin)


def resolve(workspace: Workspace, reference: str) -> DatasetVersion | AnyScenario:
    """The dataset that a name, NAME@VERSION or file stands for; its scenario if there is none."""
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
    return found if isinstance(found, DatasetVersion) else generate(workspace, found, on_progress)
