"""The papers' links on narrow grids, with models that take no training."""

import json
from dataclasses import replace

import numpy as np
import pytest
from typer.testing import CliRunner

from chanlab.cli.app import app
from chanlab.errors import ChanlabError
from chanlab.estimators import find_family
from chanlab.estimators.families.lmmse import Lmmse
from chanlab.estimators.families.ls import LeastSquares
from chanlab.pipelines.reproduce import graphnet as graphnet_paper
from chanlab.pipelines.reproduce import reproduce
from chanlab.pipelines.reproduce.bench import variant
from chanlab.pipelines.reproduce.links import graphnet, pfm, reflex
from chanlab.pipelines.reproduce.links.driver import reproduce_link
from chanlab.pipelines.reproduce.links.findings import LinkBench, lead
from chanlab.pipelines.reproduce.reflex_table import FrequencyLmmse
from chanlab.pipelines.reproduce.results import Findings
from chanlab.platform.tracking import Tracker
from chanlab.radio import Observation, load_scenario
from chanlab.simulators.link.rates import Curve, Point


@pytest.mark.usefixtures("cluster")
def test_the_link_runs_on_the_models_that_a_reproduction_kept(workspace, monkeypatch):
    def fit(bench):
        data = bench.data["narrow"]
        for label in graphnet.LABELS:
            family = Lmmse if label.startswith("graphnet") else LeastSquares
            bench.fit(label, family(data.scenario), data)
        return Findings([])

    narrow = variant(load_scenario("siso-51rb"), "n", grid={"subcarriers": 12}, trajectories=30)
    paper = replace(graphnet_paper.PAPER, scenarios=lambda: {"narrow": narrow}, run=fit)
    monkeypatch.setattr(graphnet_paper, "PAPER", paper)
    reproduce(workspace, "graphnet", 10)
    arguments = "reproduce graphnet --link --blocks 10 --json"
    result = json.loads(CliRunner().invoke(app, arguments, catch_exceptions=False).stdout)

    needs = {row[0]: row[1] for row in result["tables"][-1]["rows"]}
    claims = {claim["statement"]: claim["ours"] for claim in result["claims"]}
    gain = needs["practical"] - needs["graphnet, paper"]
    assert claims["Dynamic channel: GraphNet beats practical"] == pytest.approx(gain)
    assert needs["perfect"] < needs["practical"]
    files = Tracker(workspace).read_files(result["run_id"], "")
    assert json.loads(files["reproduction.json"]) == result
    assert files["figure-2.png"].startswith(b"\x89PNG")


def test_equal_models_have_no_lead_on_the_precoded_link():
    grid = {"subcarriers": 12, "slots": 2}
    scenarios = {p: variant(load_scenario(f"miso-{p}"), "n", grid=grid) for p in ("2P", "4P")}
    models = {label: LeastSquares(scenarios[label[-2:]]) for label in pfm.LABELS}
    found = pfm.run(LinkBench(models, blocks=4, users=1))
    assert list(found.comparisons) == ["2P, 90 km/h", "4P, 300 km/h"]
    assert [(claim.ours, claim.held) for claim in found.claims[:3]] == [(0, False)] * 3
    assert found.claims[3].ours > 1  # ls is far from perfect


def test_dense_networks_run_on_the_sparse_pilots_of_pusch(monkeypatch):
    monkeypatch.setattr(reflex, "_LEAD_DB", {2: 2.4})
    scenario = variant(load_scenario("uma-128"), "n", antennas={"columns": 2, "rows": 2})
    models = {label: find_family(label)(scenario) for label in reflex.LABELS}
    found = reflex.run(LinkBench(models, blocks=2, users=2))
    curves = found.comparisons["PUSCH, 2 RB, 2 users"]
    assert all(curves[label].behind(curves["perfect"]).db >= 0 for label in ("ls", *reflex.LABELS))
    assert curves["ls"].behind(curves["practical LMMSE"]).db > 0


def test_the_papers_lmmse_uses_the_covariance_at_the_pilots():
    layout = variant(
        load_scenario("demo"), "n", grid={"symbols": 1}, pilots={"symbols": 0}
    ).layout()
    dense, pilots = FrequencyLmmse.practical(layout, 300), layout.pilot_index[0]
    values = np.random.default_rng(0).normal(size=(1, 1, 2, 1, len(pilots)))
    found = reflex.on_sparse_pilots(dense)(Observation(values, layout, 0.1)).channel
    covariance = dense.covariance[pilots][:, pilots]
    expected = covariance @ np.linalg.solve(covariance + 0.1 * np.eye(16), values[0, 0, 1, 0])
    assert found[0, 0, 1, 0, pilots] == pytest.approx(expected, abs=1e-4)


def test_a_curve_with_a_floor_gives_a_bound_and_two_give_no_result():
    def curve(*failed):
        points = [Point(snr, (np.arange(100) < n)[:, None], 1) for snr, n in enumerate(failed)]
        return Curve(tuple(points), 100)

    good, floored = curve(100, 1), curve(100, 50, 40, 40)
    claims = [lead("", "", *pair) for pair in ((good, floored), (floored, good), (floored,) * 2)]
    assert [claim.held for claim in claims] == [True, False, False]
    assert (claims[0].ours, claims[0].unit) == (pytest.approx(2.5), "dB or more")


@pytest.mark.parametrize(
    ("paper", "options", "message"),
    [
        ("graphnet", {}, "run `chanlab reproduce graphnet` first"),
        ("otfs", {}, "no coded link"),
        ("reflex", {"users": 13}, "from 1 to 12"),
        ("graphnet", {"users": 2}, "only reflex"),
        ("graphnet", {"blocks": 0}, "must be positive"),
    ],
)
def test_bad_input_names_the_fix(workspace, paper, options, message):
    with pytest.raises(ChanlabError, match=message):
        reproduce_link(workspace, paper, **options)
