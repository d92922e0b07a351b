import numpy as np
import pytest

from chanlab.errors import NotFoundError
from chanlab.pipelines.generate import dataset_for, generate
from chanlab.platform.datasets import Datasets
from chanlab.platform.shards import shard_size
from chanlab.radio import load_scenario
from chanlab.simulators import simulate
from tests.tiny import tiny_file

pytestmark = pytest.mark.usefixtures("cluster")

WIDE = {"subcarriers": 600, "slots": 4}  # 15 trajectories a shard


def test_two_workers_write_what_one_process_simulates(workspace, tmp_path):
    scenario = load_scenario(tiny_file(tmp_path, grid=WIDE, trajectories=40))
    version = generate(workspace, scenario)
    assert shard_size(scenario.trajectory_shape) == 15
    alone = [simulate(scenario, count, shard)[0] for shard, count in enumerate([15, 15, 10])]
    stored = Datasets(workspace).open(version)[np.arange(40)]
    assert stored.tobytes() == np.concatenate(alone).tobytes()
    assert generate(workspace, scenario) == version
    assert [version.splits[name] for name in ("train", "validation", "test")] == [32, 4, 4]


def test_a_changed_file_gives_a_new_version_whose_trajectories_keep_their_split(
    workspace, tmp_path
):
    short = dataset_for(workspace, tiny_file(tmp_path, trajectories=30))
    long = dataset_for(workspace, tiny_file(tmp_path, trajectories=55))
    assert (short.version, long.version) == (1, 2)
    assert dataset_for(workspace, "tiny") == long
    assert dataset_for(workspace, "tiny@1") == short
    datasets = Datasets(workspace)
    assert (datasets.open(long).splits[:30] == datasets.open(short).splits).all()


def test_an_unknown_name_draws_the_nearest(workspace):
    with pytest.raises(NotFoundError, match="did you mean 'demo'"):
        dataset_for(workspace, "dmeo")
