import json

import mlflow
import numpy as np
import optuna
import pytest

from chanlab.errors import ChanlabError, InputError
from chanlab.estimators.families import BASELINES
from chanlab.pipelines.sweep import SweepOptions, sweep
from chanlab.platform.datasets import Datasets
from chanlab.platform.locks import shared_lock
from chanlab.platform.registry import Registry
from chanlab.radio import measure
from chanlab.radio.arrays import to_parts
from tests.tiny import steps_taken, tiny_file

pytestmark = pytest.mark.usefixtures("cluster")


def own(*classes):
    return tuple(f"tests.tiny:{name}" for name in classes)


def trials(workspace, family, dataset="tiny@1"):
    storage = workspace.database_url("optuna")
    return optuna.load_study(study_name=f"{dataset}/{family}", storage=storage).trials


@pytest.fixture
def no_baselines(monkeypatch):
    monkeypatch.setattr("chanlab.pipelines.sweep.options.BASELINES", ())


def test_each_trial_is_a_run_under_the_sweep(swept):
    tracker = Registry(swept).tracker
    (parent,) = tracker.runs("tiny", "sweep")
    (limit,) = tracker.runs("tiny", "limit")
    runs = tracker.runs("tiny", "trial")
    digest = Datasets(swept).find("tiny").digest
    assert {"ls", "lmmse"} <= {run.data.params["family"] for run in runs} <= set(BASELINES)
    for run in runs:
        assert run.info.status == parent.info.status == "FINISHED"
        assert run.data.tags["mlflow.parentRunId"] == parent.info.run_id
        assert run.data.tags["chanlab.code_version"].startswith("0.")
        assert run.inputs.dataset_inputs[0].dataset.digest == digest
        assert "seed" in run.data.params
        by_snr = [run.data.metrics[f"nmse_db_at_snr/{snr}"] for snr in (0, 10, 20)]
        assert run.data.metrics["nmse_db"] == pytest.approx(np.mean(by_snr), abs=1e-3)
        assert run.data.metrics["latency_ms"] > 0
        gap = run.data.metrics["nmse_db"] - limit.data.metrics["limit_db"]
        assert 0 < run.data.metrics["gap_to_limit_db"] == pytest.approx(gap)


def test_the_champion_scores_what_its_card_says(swept):
    registry, datasets = Registry(swept), Datasets(swept)
    champion, version = registry.champion("tiny"), datasets.find("tiny")
    test = datasets.open(version).split(version.scenario, "test")
    assert champion.family == "lmmse"
    assert measure(registry.load(champion).estimate, test).nmse_db == pytest.approx(
        champion.nmse_db, abs=1e-3
    )


def test_the_champion_loads_with_plain_mlflow(swept, monkeypatch):
    registry, datasets = Registry(swept), Datasets(swept)
    version = datasets.find("tiny")
    seen = next(datasets.open(version).split(version.scenario, "test").at_snr(10)).observation
    expected = registry.load(registry.champion("tiny")).estimate(seen).channel

    monkeypatch.setenv("MLFLOW_TRACKING_URI", registry.tracker.uri)
    model = mlflow.pyfunc.load_model("models:/tiny@champion")
    given = {"observation": seen.values, "noise_var": 0.1}
    np.testing.assert_allclose(model.predict(given), expected, atol=1e-5)
    assert model.predict(to_parts(seen.values)).shape == (*expected.shape, 2)


def test_failures_do_not_stop_the_sweep(workspace, tmp_path):
    options = SweepOptions(own("Broken", "NotFinite"), trials=1)
    sweep(workspace, tiny_file(tmp_path), options)
    registry = Registry(workspace)
    runs = {run.data.params["family"]: run for run in registry.tracker.runs("tiny", "trial")}
    assert runs["broken"].info.status == runs["not-finite"].info.status == "FAILED"
    assert "it went wrong" in runs["broken"].data.tags["mlflow.note.content"]
    assert [trial.state.name for trial in trials(workspace, "broken")] == ["FAIL"]
    registered = {model.family for model in registry.models("tiny")}
    assert "lmmse" in registered
    assert not registered & {"broken", "not-finite"}


@pytest.mark.usefixtures("no_baselines")
def test_the_best_trials_are_continued_and_not_restarted(workspace, tmp_path, monkeypatch):
    # Neither the rungs nor the final run's length then depend on the machine's speed.
    monkeypatch.setattr("chanlab.pipelines.sweep.halving.rung_seconds", lambda *_: [0.02, 0.06])
    monkeypatch.setattr("chanlab.pipelines.sweep.timetable.Timetable.remaining", lambda _: 1.0)
    options = SweepOptions(own("Learner"), trials=8, seconds=3600)
    champion = sweep(workspace, tiny_file(tmp_path), options)

    steps = steps_taken(workspace)
    assert len(set(steps)) == len(steps)
    last_steps = dict(sorted(steps))
    assert len(last_steps) == 8
    assert sum(step == 2 for step in last_steps.values()) >= 3
    registry = Registry(workspace)
    assert registry.load(champion).step == last_steps[champion.settings["gain"]] > 6
    curve = registry.tracker.client.get_metric_history(champion.run_id, "progress")
    assert sorted(point.step for point in curve)[:3] == [1, 2, 3]
    assert {trial.state.name for trial in trials(workspace, "learner")} == {"COMPLETE", "PRUNED"}
    (run,) = registry.tracker.runs("tiny", "sweep")
    assert b"Trials by rung: 8, " in registry.tracker.read_files(run.info.run_id, "")["report.html"]


@pytest.mark.usefixtures("no_baselines")
def test_a_trial_that_overruns_is_given_up(workspace, tmp_path, monkeypatch):
    path = tiny_file(tmp_path)
    sweep(workspace, path, SweepOptions(own("Stubborn"), trials=1))
    monkeypatch.setattr("chanlab.pipelines.sweep.driver._seconds_until", lambda *_: 1.0)
    sweep(workspace, path, SweepOptions(own("Stubborn"), trials=1, random=True))
    assert [trial.state.name for trial in trials(workspace, "stubborn")] == ["COMPLETE", "PRUNED"]
    assert not Registry(workspace).tracker.runs("tiny", "trial", "RUNNING")


@pytest.mark.usefixtures("no_baselines")
def test_with_no_time_left_only_the_first_guesses_run(workspace, tmp_path, chanlab):
    flags = ["--families=tests.tiny:Learner", "--time=0.001", "--set=learner.gain=0.5", "--json"]
    (row,) = json.loads(chanlab("sweep", tiny_file(tmp_path), *flags)[1])
    assert row["settings"]["gain"] == 0.5
    assert [trial.state.name for trial in trials(workspace, "learner")] == ["COMPLETE"]


def test_a_new_dataset_version_scores_the_champion_again_and_inherits_settings(workspace, tmp_path):
    options = SweepOptions(("ls",), trials=7)
    old = sweep(workspace, tiny_file(tmp_path), options)
    best = sorted(trials(workspace, "lmmse"), key=lambda trial: trial.value)[:2]
    new = sweep(workspace, tiny_file(tmp_path, seed=1), options)

    registry = Registry(workspace)
    again = next(model for model in registry.models("tiny") if model.dataset == "tiny@2")
    assert f"weights of version {old.version}" in again.promotion
    assert registry.files(again) == registry.files(old)
    assert again.validation_nmse_db != old.validation_nmse_db
    assert new.dataset == "tiny@2"
    tried = [trial.params for trial in trials(workspace, "lmmse", "tiny@2")[:3]]
    assert [trial.params in tried for trial in best] == [True, True]

    options = SweepOptions(("ls",), trials=1)
    other_pilots = sweep(workspace, tiny_file(tmp_path, pilots={"symbols": [3]}), options)
    assert registry.load(other_pilots).scenario.pilots.symbols == (3,)


def test_the_latency_limit_constrains_the_champion(workspace, tmp_path):
    path = tiny_file(tmp_path)
    with pytest.raises(ChanlabError, match="no model meets --max-latency-ms"):
        sweep(workspace, path, SweepOptions(("ls",), trials=1, max_latency_ms=1e-9))
    assert not any(model.champion for model in Registry(workspace).models("tiny"))

    assert sweep(workspace, path, SweepOptions(("ls",), trials=1)).family == "lmmse"


@pytest.mark.usefixtures("no_baselines")
def test_a_runner_up_replaces_a_model_that_is_slow_alone(workspace, tmp_path):
    options = SweepOptions(own("SeemsQuick"), trials=3, max_latency_ms=25)
    champion = sweep(workspace, tiny_file(tmp_path), options)
    best = min(Registry(workspace).models("tiny"), key=lambda model: model.validation_nmse_db)
    assert champion.latency_ms <= 25 < best.latency_ms


def test_promote_and_rollback(workspace, tmp_path, chanlab):
    path = tiny_file(tmp_path)
    first = sweep(workspace, path, SweepOptions(("ls",), trials=1))
    assert "no earlier champion" in chanlab("rollback", "tiny")[2]
    ls = next(model for model in Registry(workspace).models("tiny") if model.family == "ls")

    promoted = json.loads(chanlab("promote", "tiny", ls.version, "--reason", "[b]x", "--json")[1])
    assert (promoted["family"], promoted["promotion"]) == ("ls", "promoted by hand: [b]x")
    board = json.loads(chanlab("leaderboard", path, "--json")[1])
    assert [row["nmse_db"] for row in board] == sorted(row["nmse_db"] for row in board)
    assert [row["family"] for row in board if row["champion"]] == ["ls"]

    assert json.loads(chanlab("rollback", "tiny", "--json")[1])["version"] == first.version
    assert chanlab("rollback", "tiny")[0] == 1
    assert "no model of version 99" in chanlab("promote", "tiny", 99)[2]


def test_refusals_come_before_any_trial(workspace, tmp_path):
    with pytest.raises(InputError, match="too few trajectories"):
        sweep(workspace, tiny_file(tmp_path, trajectories=10), SweepOptions(("ls",), trials=1))
    with shared_lock(workspace, "sweep-demo"), pytest.raises(ChanlabError, match="another sweep"):
        sweep(workspace, "demo", SweepOptions(("ls",), trials=1))
    assert not Registry(workspace).stamps()
