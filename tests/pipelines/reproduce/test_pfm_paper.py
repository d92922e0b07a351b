from dataclasses import replace

import numpy as np
import pytest

from chanlab.estimators.families.ls import LeastSquares
from chanlab.estimators.families.pfm.sources import is_cached
from chanlab.pipelines.reproduce import pfm, pfm_forecast, pfm_plan
from chanlab.pipelines.reproduce.links.findings import LinkBench
from chanlab.pipelines.reproduce.links.pfm import LABELS, run
from chanlab.pipelines.reproduce.paper import Plan, variant
from chanlab.radio.scenario_file import load_scenario


@pytest.fixture
def no_weights(monkeypatch):
    for module in (pfm_plan, pfm_forecast):
        monkeypatch.setattr(module, "is_cached", lambda name: False)


def test_the_zero_shot_conditions_are_unseen_and_share_no_seed_with_training():
    scenarios = pfm.PAPER.plan(False).scenarios
    assert scenarios["150 km/h"].channel.speed_kmh.bounds == (150, 150)
    assert scenarios["150 km/h"].pilots.symbols == (2, 5, 8, 11)
    assert scenarios["16 antennas"].antennas.count == 16
    assert scenarios["TDL-D"].channel.profiles == ("TDL-D",)
    assert [scenarios[key].grid.subcarriers for key in ("4 RB", "2P", "16 RB")] == [48, 96, 192]
    assert len({scenario.seed for scenario in scenarios.values()}) == len(scenarios)
    assert min(scenario.trajectories for scenario in scenarios.values()) >= 24  # for three splits


@pytest.mark.usefixtures("no_weights")
def test_the_papers_scale_is_300_epochs_in_batches_of_3072():
    plan = pfm.PAPER.plan(True)
    assert plan.scenarios["2P"].trajectories == 768_000
    networks = {model.label: model for model in plan.models if model.family.iterative}
    assert {model.settings["batch_size"] for model in networks.values()} == {3072}
    assert networks["pfm, 2P"].steps * 3072 == 300 * 0.8 * 7_680_000
    assert networks["pfm, 2P"].settings["backbone_width"] == 1280


@pytest.mark.usefixtures("no_weights")
def test_claims_follow_from_the_curves_and_missing_weights_are_named(small_bench):
    plan = pfm.PAPER.plan(False)
    grid = {"subcarriers": 12, "slots": 3, "scs_khz": 30}
    narrow = {
        key: variant(each, each.name, grid=grid, snr_db=[15], channel={"speed_kmh": 90})
        for key, each in plan.scenarios.items()
    }
    bench = small_bench(replace(plan, scenarios=narrow), trajectories=3, steps=1)
    findings = pfm.PAPER.judge(bench)
    assert set(LABELS) <= set(bench.models)  # which the link needs
    assert bench.models["pfm, 4P"].scenario.pilots.symbols == (2, 5, 8, 11)
    claims = {claim.statement: claim.ours for claim in findings.claims}
    curves = {each.title: each.lines for each in findings.curves}
    lines = curves["Fig. 6, 4P, all speeds"]
    assert claims["Fig. 6, 4P: pfm beats cnn"] == pytest.approx(lines["cnn"][0] - lines["pfm"][0])
    title = "Fig. 9, zero-shot on 16 antennas, 2P"
    lines = curves[title]
    gain = min(lines[name][0] for name in ("lmmse", "cnn", "vit")) - lines["pfm"][0]
    assert claims[f"{title}: pfm beats the best baseline"] == pytest.approx(gain)

    tables = {table.title: table.rows for table in findings.tables}
    assert {row[0] for row in tables["Left out"]} == set(pfm_forecast.WAYS) - set(bench.models)
    assert len(tables["Left out"]) == 3
    assert not any(statement.startswith("Fig. 5") for statement in claims)


def test_the_four_ways_have_one_size_and_equal_steps(small_bench, monkeypatch):
    if not is_cached(pfm_forecast.CHRONOS):
        pytest.skip(f"{pfm_forecast.CHRONOS} is not in the Hugging Face cache")
    models = pfm_forecast.models(None, None, 0)
    assert [model.same_steps_as for model in models[2:]] == [pfm_forecast.FROM_SCRATCH] * 2
    scenario = variant(pfm_forecast.scenario(False), "n", grid={"scs_khz": 30}, snr_db=[25])
    small = [replace(model, settings={**model.settings, "batch_size": 2}) for model in models]
    findings = pfm_forecast.judge(small_bench(Plan({"forecast": scenario}, small), 24, steps=1))
    scores = {row[0]: row[2] for row in findings.tables[0].rows}
    pretraining = scores[pfm_forecast.FROM_SCRATCH] - scores[pfm_forecast.FINE_TUNED]
    assert findings.claims[1].ours == pytest.approx(pretraining)
    assert scores["a linear predictor"] < scores["the last symbol, held"] < 0

    monkeypatch.setattr(pfm_forecast, "is_cached", lambda name: False)
    (scratch,) = pfm_forecast.models(None, None, 0)
    assert scratch.settings == models[1].settings


def test_drift_is_the_lead_lost_and_the_history_gain_the_lead_won():
    assert pfm.drift_db(np.full(10, 2.0)) == 0
    assert pfm.drift_db(-0.1 * np.arange(10)) == pytest.approx(0.6)
    assert pfm.history_gain_db(np.array([1.0, 2.0, 4.0])) == 2


def test_equal_models_have_no_lead_on_the_precoded_link():
    grid = {"subcarriers": 12, "slots": 2}
    scenarios = {p: variant(load_scenario(f"miso-{p}"), "n", grid=grid) for p in ("2P", "4P")}
    models = {label: LeastSquares(scenarios[label[-2:]]) for label in LABELS}
    found = run(LinkBench(models, blocks=4, users=1))
    assert list(found.comparisons) == ["2P, 90 km/h", "4P, 300 km/h"]
    assert [(claim.ours, claim.held) for claim in found.claims[:3]] == [(0, False)] * 3
    assert found.claims[3].ours > 1  # ls is far from perfect
