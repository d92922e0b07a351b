"""Sweeps whose driver or workers are killed again and again, and ones that are interrupted."""

import os
import re
import signal
import subprocess
import time

import numpy as np
import optuna
import pytest
import ray

from chanlab.pipelines.sweep import SweepOptions, sweep
from chanlab.platform.registry import Registry
from tests.machine import CHANLAB, eventually, processes_with, run, started
from tests.tiny import DOOMED, tiny_file

TRIALS = 32
SWEEP = [*CHANLAB, "sweep", "tiny", "--families=tests.tiny:Slow", f"--trials={TRIALS}"]


@pytest.fixture
def registry(cluster, workspace, tmp_path):
    sweep(workspace, tiny_file(tmp_path), SweepOptions(("ls",), trials=1))
    return Registry(workspace)


def finished_trials(storage):
    """The MLflow run of each trial that Optuna has as complete."""
    return {
        trial.user_attrs["card"]["run_id"]
        for study in storage.get_all_studies()
        for trial in storage.get_all_trials(study._study_id)
        if trial.state.name == "COMPLETE"
    }


def finished_count(storage):
    """Cheap enough to poll, where loading the trials would take a core from the sweep."""
    with storage.engine.connect() as database:
        query = "SELECT COUNT(*) FROM trials WHERE state = 'COMPLETE'"
        return database.exec_driver_sql(query).scalar_one()


def test_ten_kills_lose_and_repeat_nothing(registry, workspace):
    environment = os.environ | {"CHANLAB_RAY_ADDRESS": ray.get_runtime_context().gcs_address}
    storage = optuna.storages.RDBStorage(workspace.database_url("optuna"))
    earlier = seen = finished_trials(storage)
    rng = np.random.default_rng(0)
    tracker = registry.tracker
    cut_short = set()
    # After so many trials, and a moment more; the last is among the finalists' registration.
    for done in [*range(0, 27, 3), TRIALS]:
        with started(SWEEP, env=environment, stdout=subprocess.DEVNULL) as driver:
            target = min(max(len(seen - earlier) + 1, done), TRIALS)
            eventually(lambda: finished_count(storage) - len(earlier) >= target)  # noqa: B023
            time.sleep(rng.uniform(0, 0.15))
            driver.kill()
            assert driver.wait() == -signal.SIGKILL
        before, seen = seen, finished_trials(storage)
        assert before <= seen
        cut_short |= {run.info.run_id for run in tracker.runs("tiny", "trial", "RUNNING")} - seen
        registry.load(registry.champion("tiny"))

    run(SWEEP, env=environment)
    assert seen <= finished_trials(storage)
    assert len(finished_trials(storage) - earlier) == TRIALS
    finished = {run.info.run_id for run in tracker.runs("tiny", "trial", "FINISHED")}
    assert finished == finished_trials(storage)
    assert cut_short & finished  # they went on in their own runs
    assert not tracker.runs("tiny", "trial", "RUNNING")
    assert [run.info.status for run in tracker.runs("tiny", "sweep")] == ["FINISHED"] * 2
    models = registry.models("tiny")
    assert len({model.run_id for model in models}) == len(models)


def test_ten_lost_workers_lose_and_repeat_nothing(registry, workspace):
    families = tuple(f"tests.tiny:{name}" for name in DOOMED)
    registry.load(sweep(workspace, "tiny", SweepOptions(families, trials=1)))
    assert len(list(workspace.home.glob("*.killed"))) == len(DOOMED)
    runs = registry.tracker.runs("tiny", "trial")
    assert {run.info.status for run in runs} == {"FINISHED"}
    expected = [*(name.lower() for name in DOOMED), "fir", "lmmse", "ls", "practical"]
    assert sorted(run.data.params["family"] for run in runs) == expected
    storage = optuna.storages.RDBStorage(workspace.database_url("optuna"))
    assert finished_trials(storage) == {run.info.run_id for run in runs}


# A terminal sends Ctrl-C to the whole group; `kill` and `ray job stop` send SIGTERM to the process.
@pytest.mark.parametrize(("send", "stop"), [(os.killpg, signal.SIGINT), (os.kill, signal.SIGTERM)])
def test_a_stop_leaves_nothing_running(registry, tmp_path, send, stop):
    tracker = registry.tracker
    environment = os.environ | {"MARK": str(tmp_path)}
    with started(SWEEP, env=environment, stderr=subprocess.PIPE, process_group=0) as driver:
        eventually(lambda: tracker.runs("tiny", "trial", "RUNNING"))
        send(driver.pid, stop)
        said = driver.communicate(timeout=60)[1]
        assert not re.search("Traceback|SIGTERM received", said)
        assert "the same command resumes" in said
        assert driver.returncode == 130
    assert not tracker.runs("tiny", "trial", "RUNNING")
    assert tracker.runs("tiny", "sweep")[0].info.status == "KILLED"
    eventually(lambda: not processes_with("MARK", tmp_path), seconds=10)
