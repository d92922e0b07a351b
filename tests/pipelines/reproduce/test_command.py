"""The command, on a paper of two small fits and with the real Ray, DVC and MLflow."""

import json
import sys
from types import SimpleNamespace

import pytest
from typer.testing import CliRunner

from chanlab.cli.app import app
from chanlab.errors import NotFoundError
from chanlab.estimators import find_family
from chanlab.pipelines.reproduce import driver, paper_names, reproduce
from chanlab.pipelines.reproduce.bench import Paper, variant
from chanlab.pipelines.reproduce.results import Claim, Curves, Findings, Table
from chanlab.platform.datasets import Datasets
from chanlab.platform.files import unpack_estimator
from chanlab.platform.tracking import Tracker
from chanlab.radio import load_scenario


def run(bench):
    data = bench.data["only"]
    models = {n: bench.fit(n, find_family(n)(data.scenario), data) for n in ("ls", "lmmse")}
    errors = bench.score(models, data.test)
    claims = [
        Claim.gain("lmmse beats ls", "yes", errors["lmmse"], errors["ls"]),
        Claim.gain("ls beats lmmse", "yes", errors["ls"], errors["lmmse"]),
    ]
    sizes = Table("Splits", ["test", "whole"], [[len(data.test), len(data.whole)]])
    return Findings(claims, [Curves.by_snr("By SNR", errors)], [sizes])


@pytest.fixture
def tiny_paper(monkeypatch):
    scenario = variant(load_scenario("demo"), "demo", trajectories=30)
    paper = Paper("A tiny paper", lambda: {"only": scenario}, run)
    monkeypatch.setitem(sys.modules, "tiny_paper", SimpleNamespace(PAPER=paper))
    monkeypatch.setitem(driver._PAPERS, "tiny", "tiny_paper")


@pytest.mark.usefixtures("cluster", "tiny_paper")
def test_prints_and_records_what_held(workspace):
    first = CliRunner().invoke(app, ["reproduce", "tiny", "--json"], catch_exceptions=False)
    result = json.loads(first.stdout)
    assert result["budget_seconds"] == 25 * 60
    assert [claim["held"] for claim in result["claims"]] == [True, False]
    assert result["tables"][0]["rows"] == [[3, 30]]

    tracker = Tracker(workspace)
    (recorded,) = tracker.runs("reproduce", "reproduction", "FINISHED")
    assert recorded.data.metrics["claims_held"] == 1
    files = tracker.download(recorded.info.artifact_uri)
    assert json.loads(files["reproduction.json"]) == result
    assert files["figure-1.png"].startswith(b"\x89PNG")
    assert unpack_estimator(tracker.read_files(result["run_id"], "models/1")).name == "lmmse"

    again = CliRunner().invoke(app, ["reproduce", "Tiny", "--time", "5s"], catch_exceptions=False)
    (line,) = (line for line in again.stdout.splitlines() if "ls beats lmmse" in line)
    assert f"{result['claims'][1]['ours']:.2f} dB" in line
    assert line.split()[-1] == "no"
    # The data was reused, and does not stand in for the preset of the same name.
    (version,) = Datasets(workspace).versions()
    assert result["datasets"] == {"reproduce-demo@1": version.digest}


def test_an_unknown_paper_is_refused_before_any_work(workspace):
    with pytest.raises(NotFoundError, match="did you mean 'graphnet'"):
        reproduce(workspace, "grafnet", 60)
    assert not workspace.home.exists()


def test_the_help_names_every_paper():
    text = CliRunner().invoke(app, ["reproduce", "--help"]).stdout
    assert all(name in text for name in paper_names())
