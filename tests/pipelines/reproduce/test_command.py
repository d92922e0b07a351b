"""The command, on a tiny paper and with the real Ray, DVC and MLflow."""

import json
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from typer.testing import CliRunner

from chanlab.cli.app import app
from chanlab.errors import NotFoundError
from chanlab.estimators import find_family
from chanlab.pipelines.reproduce import ReproduceOptions, driver, paper_names, reproduce
from chanlab.pipelines.reproduce.claims import Claim
from chanlab.pipelines.reproduce.paper import ModelPlan, Paper, Plan, variant
from chanlab.pipelines.reproduce.results import Curves, Findings, Table
from chanlab.platform.datasets import Datasets
from chanlab.platform.files import unpack_estimator
from chanlab.platform.tracking import Tracker
from chanlab.radio import load_scenario

CHANNELNET = find_family("channelnet")
NARROW = {"width": 2, "blocks": 0}


@pytest.fixture
def tiny_paper(cluster, monkeypatch):
    """Two networks that start alike. Its functions are local, so workers get them by value."""
    scenario = variant(load_scenario("demo"), "demo", grid={"subcarriers": 12}, trajectories=30)

    def plan(paper_scale):
        budget = {"steps": 400} if paper_scale else {"share": 0.02}
        models = [
            ModelPlan("ls", find_family("ls"), "only"),
            ModelPlan("lmmse", find_family("lmmse"), "only"),
            ModelPlan("first", CHANNELNET, "only", NARROW, **budget),
            ModelPlan("second", CHANNELNET, "only", NARROW, same_steps_as="first"),
        ]
        return Plan({"only": scenario}, models)

    def judge(bench):
        data = bench.data["only"]
        errors = bench.score(bench.models, data.whole)
        few = [errors[label].take(slice(3)) for label in ("lmmse", "ls")]
        claims = [
            Claim.gain("lmmse beats ls", "yes", errors["lmmse"], errors["ls"]),
            Claim.gain("ls beats lmmse", "yes", errors["ls"], errors["lmmse"]),
            Claim.gain("on three trajectories", "yes", *few),
        ]
        row = [len(data.test), len(data.whole), bench.learning["second"].steps[-1]]
        sizes = Table("Sizes", ["test", "whole", "steps"], [row])
        return Findings(claims, [Curves.by_snr("By SNR", errors)], [sizes])

    paper = Paper("A tiny paper", plan, judge)
    monkeypatch.setitem(sys.modules, "tiny_paper", SimpleNamespace(PAPER=paper))
    monkeypatch.setitem(driver._PAPERS, "tiny", "tiny_paper")


def command(line):
    return CliRunner().invoke(app, line, catch_exceptions=False)


@pytest.mark.usefixtures("tiny_paper")
def test_prints_and_records_the_verdicts(workspace):
    result = json.loads(command("reproduce tiny --time 20s --json").stdout)
    assert (result["format"], result["budget_seconds"]) == (2, 20)
    verdicts = [(claim["verdict"], claim["held"]) for claim in result["claims"]]
    assert verdicts == [("held", True), ("not held", False), ("inconclusive", False)]
    first, second = result["fits"][2:]
    assert first["steps"] == second["steps"] > 0
    assert not first["settings"]["guard"]
    assert result["tables"][0]["rows"] == [[3, 30, first["steps"]]]

    tracker = Tracker(workspace)
    (recorded,) = tracker.runs("reproduce", "reproduction", "FINISHED")
    counts = [recorded.data.metrics[f"claims_{v}"] for v in ("held", "not_held", "inconclusive")]
    assert counts == [1, 1, 1]
    assert tracker.client.get_metric_history(first["run_id"], "learning/train_loss")
    files = tracker.read_files(result["run_id"], "")
    assert json.loads(files["reproduction.json"]) == result
    assert files["figure-1.png"].startswith(b"\x89PNG")
    assert unpack_estimator(tracker.read_files(result["run_id"], "models/1")).name == "lmmse"

    again = command("reproduce Tiny --paper --steps 2 --parallel 2")
    assert "Estimated cost" in again.stderr
    (line,) = (line for line in again.stdout.splitlines() if "ls beats lmmse" in line)
    assert f"{result['claims'][1]['ours']:.2f} dB" in line
    assert line.strip().endswith("not held")
    # The data was reused, and does not stand in for the preset of the same name.
    (version,) = Datasets(workspace).versions()
    assert result["datasets"] == {"reproduce-demo@1": version.digest}


@pytest.mark.usefixtures("tiny_paper")
def test_an_interrupted_reproduction_goes_on_to_the_same_weights(workspace):
    def interrupt(doing, done):
        if doing.startswith("Fitting second: step"):
            raise KeyboardInterrupt

    options = ReproduceOptions(paper_scale=True)
    with pytest.raises(KeyboardInterrupt):
        reproduce(workspace, "tiny", 60, interrupt, options)
    tracker = Tracker(workspace)
    (killed,) = tracker.runs("reproduce", "reproduction-fit", "KILLED")
    assert tracker.has_files(killed.info.run_id, "checkpoint")

    said = []
    result = reproduce(workspace, "tiny", 60, options=options, say=said.append)
    assert "Continuing: 3 of 4 models are fitted." in said
    assert len(tracker.runs("reproduce", "reproduction")) == 1
    assert len(tracker.runs("reproduce", "reproduction-fit")) == 4
    assert result.fits[3].run_id == killed.info.run_id
    unbroken, resumed = (
        unpack_estimator(tracker.read_files(result.run_id, f"models/{n}")).tensors() for n in (2, 3)
    )
    np.testing.assert_equal(resumed, unbroken)


@pytest.mark.usefixtures("tiny_paper")
def test_an_estimate_stores_nothing(workspace):
    cost = json.loads(command("reproduce tiny --paper --estimate --json").stdout)
    assert [item["count"] for item in cost["items"]] == [30, 400, 400]
    assert all(item["seconds"] > 0 for item in cost["items"])
    assert not Datasets(workspace).versions()


@pytest.mark.parametrize("options", ["--paper --time 1h", "--link --steps 3", "--blocks 5"])
def test_options_that_contradict_each_other_are_refused(workspace, options):
    assert CliRunner().invoke(app, f"reproduce otfs {options}").exit_code == 2
    assert not workspace.home.exists()


def test_an_unknown_paper_is_refused_before_any_work(workspace):
    with pytest.raises(NotFoundError, match="did you mean 'graphnet'"):
        reproduce(workspace, "grafnet", 60)
    assert not workspace.home.exists()


def test_the_help_names_every_paper():
    text = CliRunner().invoke(app, ["reproduce", "--help"]).stdout
    assert all(name in text for name in paper_names())
