"""A noisy capture through the real sweep, and wherever its scores are shown."""

import csv
import io
import json
from dataclasses import replace

import numpy as np
import pytest

from chanlab.errors import InputError
from chanlab.pipelines.evaluate import evaluate
from chanlab.pipelines.ingest import ImportOptions, import_dataset
from chanlab.pipelines.leaderboard import blind_notes, interval_cell, score_cell
from chanlab.pipelines.link import link
from chanlab.pipelines.report import report
from chanlab.pipelines.scoring import score_splits
from chanlab.pipelines.sweep import SweepOptions, sweep
from chanlab.platform.datasets import Datasets
from chanlab.platform.registry import Registry
from chanlab.platform.workspace import Workspace
from chanlab.radio import Observation, measure
from chanlab.radio.arrays import to_db, white_noise

NOISE_VAR = 10**-0.5
OPTIONS = ImportOptions(name="lab", axes="sample,antenna,subcarrier", scs_khz=30, noisy=True)


def channels(count, seed, antennas=2):
    """Twelve paths of 200 ns, of unit power, and the same with noise."""
    rng = np.random.default_rng(seed)
    steering = np.exp(-2j * np.pi * rng.exponential(200e-9, (count, 12, 1)) * 30e3 * np.arange(72))
    truth = white_noise(rng, (count, antennas, 12)) @ steering
    truth /= np.sqrt(np.mean(abs(truth) ** 2, axis=(1, 2), keepdims=True))
    return truth, truth + NOISE_VAR**0.5 * white_noise(rng, truth.shape)


def add(workspace, values, **changes):
    np.save(path := workspace.home.parent / "values.npy", values)
    return import_dataset(workspace, path, replace(OPTIONS, **changes))


@pytest.fixture(scope="module")
def lab(cluster, tmp_path_factory):
    workspace = Workspace(home=tmp_path_factory.mktemp("lab") / "workspace")
    add(workspace, channels(300, 0)[1])
    sweep(workspace, "lab", SweepOptions(("bayes",), trials=1))
    return workspace


@pytest.fixture
def shown(lab, chanlab, monkeypatch):
    monkeypatch.setenv("CHANLAB_HOME", str(lab.home))

    def call(*arguments):
        code, output, messages = chanlab(*arguments)
        assert code == 0, messages
        return output

    return call


@pytest.fixture(scope="module")
def true_db(lab):
    """Each family's error on channels that none has seen."""
    truth, noisy = (values[:, None, :, None] for values in channels(200, 1))
    registry, scores = Registry(lab), {}
    for model in registry.models("lab"):
        estimator = registry.load(model)
        found = estimator.estimate(Observation(noisy, estimator.scenario.layout()))
        scores[model.family] = float(to_db(np.mean(abs(found.channel - truth) ** 2)))
    return scores


def test_the_blind_champion_is_the_truly_best(lab, true_db):
    assert true_db[Registry(lab).champion("lab").family] < min(true_db.values()) + 0.3
    for model in Registry(lab).models("lab"):
        assert model.nmse_db == pytest.approx(true_db[model.family], abs=1.5)


def test_every_view_marks_the_scores(lab, shown):
    assert "blind NMSE" in shown("leaderboard", "lab")
    assert "blind NMSE" in shown("data", "show", "lab")
    rows = json.loads(shown("leaderboard", "lab", "--json"))
    rows += csv.DictReader(io.StringIO(shown("leaderboard", "lab", "--csv")))
    assert {row["score_kind"] for row in rows} == {"blind"}
    registry = Registry(lab)
    assert registry.tracker.client.get_run(rows[0]["run_id"]).data.tags["score_kind"] == "blind"
    page = report(registry, "lab")
    for text in ("blind NMSE", "no true channel", "Error by SNR", "Captured, estimated"):
        assert text in page


def test_an_unresolved_score_is_shown_as_its_bound(lab):
    changes = {"resolved": False, "nmse_db": -31.0, "nmse_interval_db": [-100.0, -27.04]}
    model = Registry(lab).champion("lab").model_copy(update=changes)
    assert (score_cell(model), interval_cell(model)) == ("< -27.0", "unresolved")
    assert "is a bound" in blind_notes([model])[-1]


def test_scoring_in_parts_keeps_the_uncertainty_of_the_noise(lab):
    registry, datasets = Registry(lab), Datasets(lab)
    estimator, version = registry.load(registry.champion("lab")), datasets.find("lab")
    test = datasets.open(version).split(version.scenario, "test")
    in_parts = score_splits(estimator, test, test, np.inf).test
    at_once = measure(estimator.estimate, test)
    assert in_parts.interval_db() == pytest.approx(at_once.interval_db(), abs=0.01)
    stored = registry.tracker.read_errors(registry.champion("lab").run_id, "test")
    assert stored.interval_db() == pytest.approx(at_once.interval_db(), abs=0.01)


def test_a_link_is_refused(lab):
    with pytest.raises(InputError, match="true channels"):
        link(lab, "lab")


@pytest.mark.parametrize("kind", ["truth", "blind"])
def test_models_are_evaluated_on_other_data_and_nothing_changes(kind, lab, shown, true_db):
    truth, noisy = channels(200, 1)
    if kind == "truth":
        add(lab, truth, name=kind, noisy=False, snr_db=(5,))
    else:
        add(lab, noisy, name=kind)
    before = Registry(lab).models("lab")
    rows = json.loads(shown("evaluate", "lab", "--on", kind, "--all-splits", "--json"))
    assert {row["family"]: row["nmse_db"] for row in rows} == pytest.approx(true_db, abs=0.6)
    assert {(row["score_kind"], row["dataset"]) for row in rows} == {(kind, f"{kind}@1")}
    assert rows[-1]["family"] == "ls"
    assert rows[-1]["against_champion_db"][0] > 5
    assert ("blind NMSE" in shown("evaluate", "lab", "--on", kind)) == (kind == "blind")
    assert Registry(lab).models("lab") == before


def test_models_that_cannot_take_the_data_are_left_out_with_their_reason(lab):
    add(lab, channels(30, 2, antennas=3)[1], name="three")
    said = []
    families = {row.model.family for row in evaluate(lab, "lab", "three", say=said.append)}
    assert "ls" in families
    assert "bayes" not in families
    assert any("bayes cannot take" in line and "the dataset has" in line for line in said)
