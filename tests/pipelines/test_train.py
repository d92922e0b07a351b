import json

import numpy as np
import pytest

from chanlab.estimators import Budget, find_family
from chanlab.pipelines.timing import threads
from chanlab.pipelines.train import TrainOptions, train
from chanlab.platform.datasets import Datasets
from chanlab.platform.registry import Registry
from tests.tiny import steps_taken, tiny_file

pytestmark = pytest.mark.usefixtures("cluster")


def test_a_trained_model_is_registered_and_challenges_the_champion(workspace, tmp_path, chanlab):
    path = tiny_file(tmp_path)
    first = json.loads(chanlab("train", path, "--family", "ls", "--json")[1])
    assert first["champion"]

    settings = ["--set", "front_end=lmmse", "--set", "Width = 4", "--set", "learning_rate=1e-3"]
    code, output, _ = chanlab("train", path, "--family=graphnet", "--steps=3", *settings, "--json")
    assert code == 0
    row = json.loads(output)
    assert row == json.loads(chanlab("leaderboard", "tiny", "--json")[1])[0]
    assert row["promotion"].startswith("better than version 1 (ls)")
    assert (row["settings"]["width"], row["settings"]["learning_rate"]) == (4, 1e-3)
    # Three steps add nothing, and the leaderboard does not let them take the credit.
    assert row["front_end"] == "lmmse"
    assert abs(row["gain_over_front_end_db"]) < 0.3 < first["nmse_db"] - row["nmse_db"]

    output = chanlab("train", path, "--family", "tests.tiny:Deaf")[1]
    assert "Registered version 3" in output
    assert "Champion: version 2" in output
    assert chanlab("report", "tiny", "--out", tmp_path / "report.html")[0] == 0


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ("--family graphnet --set widht=4", "neighbours"),
        ("--family graphnet --set width=wide", "width"),
        ("--family graphnet --set width", "KEY=VALUE"),
        ("--family graphnet --set width=4 --set width=8", "twice"),
        ("--family lmmse --steps 3", "--steps"),
        ("--family ls --paper", "--paper"),
        ("--family bem", "waveform"),
        ("--family ls --latency-percentile 90", "50 or 99"),
    ],
)
def test_refusals_come_before_anything_starts(workspace, tmp_path, chanlab, arguments, said):
    code, _, messages = chanlab("train", tiny_file(tmp_path), *arguments.split())
    assert code == 1
    assert said in messages
    assert not Datasets(workspace).versions()


def test_a_lost_worker_costs_at_most_a_fifth_and_changes_no_weight(workspace, tmp_path):
    options = TrainOptions("tests.tiny_network:LosesItsWorker", steps=100)
    model = train(workspace, tiny_file(tmp_path), options)
    assert 100 < len(steps_taken(workspace)) <= 120
    registry = Registry(workspace)
    (output,) = registry.tracker.read_files(model.run_id, "output").values()
    assert b"The worker was lost" in output

    datasets = Datasets(workspace)
    version = datasets.find("tiny")
    splits = [datasets.open(version).split(version.scenario, s) for s in ("train", "validation")]
    unbroken = find_family("graphnet")(version.scenario)
    with threads(1):
        unbroken.fit(*splits, Budget(steps=100))
    np.testing.assert_equal(registry.load(model).tensors(), unbroken.tensors())


def test_the_curve_shows_while_it_runs_and_ctrl_c_loses_little(workspace, tmp_path):
    tracker = Registry(workspace).tracker

    def interrupt_at_a_curve(status, progress):
        for run in tracker.runs("tiny", "train", "RUNNING"):
            if run.data.metrics.get("learning/validation_nmse_db") == -50:
                assert run.data.metrics["progress"] == 0.5
                raise KeyboardInterrupt

    options = TrainOptions("tests.tiny:Waits", steps=100)
    with pytest.raises(KeyboardInterrupt):
        train(workspace, tiny_file(tmp_path), options, interrupt_at_a_curve)
    (workspace.home / "go").touch()
    model = train(workspace, "tiny", options)

    assert [step for _, step in steps_taken(workspace)].count(50) == 1
    (run,) = tracker.runs("tiny", "train")
    assert (run.info.run_id, run.info.status) == (model.run_id, "FINISHED")
    assert run.data.metrics["system/system_memory_usage_megabytes"] > 0
    assert b"from step 50" in b"".join(tracker.read_files(model.run_id, "output").values())
    assert not tracker.has_files(model.run_id, "checkpoint")
