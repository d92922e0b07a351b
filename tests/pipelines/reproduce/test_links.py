"""The papers' links on narrow grids, with models that take no training."""

import json

import numpy as np
import pytest

from chanlab.errors import ChanlabError
from chanlab.estimators.families.lmmse import Lmmse
from chanlab.estimators.families.ls import LeastSquares
from chanlab.pipelines.reproduce import graphnet as graphnet_paper
from chanlab.pipelines.reproduce import reproduce
from chanlab.pipelines.reproduce.links import graphnet, reflex
from chanlab.pipelines.reproduce.links.driver import reproduce_link
from chanlab.pipelines.reproduce.links.findings import lead
from chanlab.pipelines.reproduce.paper import ModelPlan, Paper, Plan, variant
from chanlab.pipelines.reproduce.reflex_table import FrequencyLmmse
from chanlab.pipelines.reproduce.results import Findings
from chanlab.platform.tracking import Tracker
from chanlab.radio import Observation, load_scenario
from chanlab.simulators.link.rates import Curve, Point


@pytest.mark.usefixtures("cluster")
def test_the_link_runs_on_kept_models_and_goes_on_after_an_interruption(workspace, monkeypatch):
    """The models are those that format 1 has, without the network of equation 5."""
    narrow = variant(load_scenario("siso-51rb"), "n", grid={"subcarriers": 12}, trajectories=30)
    models = [
        ModelPlan(label, Lmmse if label.startswith("graphnet") else LeastSquares, "narrow")
        for label in graphnet.LABELS
    ]
    paper = Paper("", lambda _: Plan({"narrow": narrow}, models), lambda _: Findings([]))
    monkeypatch.setattr(graphnet_paper, "PAPER", paper)
    reproduce(workspace, "graphnet", 10)

    def interrupt(doing, done):
        if "practical" in doing:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        reproduce_link(workspace, "graphnet", 10, on_progress=interrupt)
    said = []
    result = reproduce_link(workspace, "graphnet", 10, None, lambda doing, _: said.append(doing))
    assert "practical" in said[0]  # the curve of perfect knowledge was kept

    needs = {row[0]: row[1] for row in result.findings.tables[-1].rows}
    claims = {claim.statement: claim.ours for claim in result.findings.claims}
    gain = needs["practical"] - needs["graphnet, paper"]
    assert claims["Dynamic channel: GraphNet as in Table II beats practical"] == pytest.approx(gain)
    assert needs["perfect"] < needs["practical"]
    files = Tracker(workspace).read_files(result.run_id, "")
    assert json.loads(files["reproduction.json"])["claims"][0]["verdict"]
    assert files["figure-2.png"].startswith(b"\x89PNG")


def test_without_a_noise_estimate_the_equaliser_gets_the_assumed_variance():
    model = LeastSquares(load_scenario("siso-51rb"))
    values = np.random.default_rng(0).normal(size=(1, 1, 1, 2, 204))
    seen = Observation(values, model.scenario.layout())
    own, assumed = (graphnet.as_in_the_paper(model, given)(seen) for given in (None, 0.1))
    assert own.noise_var == pytest.approx(1, rel=0.3)
    assert assumed.noise_var == 0.1
    assert not own.error_var.any()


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
    assert [claim.verdict for claim in claims] == ["held", "not held", "inconclusive"]
    assert (claims[0].ours, claims[0].unit) == (pytest.approx(2.5), "dB or more")
    # Eleven blocks in a hundred do not show that the curve stays above 10%.
    assert lead("", "", good, curve(100, 11, 11, 11)).verdict == "inconclusive"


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
