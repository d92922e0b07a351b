"""What users do in MLflow, between sweeps and during them, against a real MLflow."""

import json
import pkgutil
import shutil
from types import SimpleNamespace

import mlflow
import pytest
from click.testing import CliRunner
from fastapi.testclient import TestClient
from mlflow.cli import gc as mlflow_gc

from chanlab.api.app import create_app
from chanlab.errors import NotFoundError
from chanlab.pipelines.report import report
from chanlab.pipelines.runner import finals
from chanlab.pipelines.sweep import SweepOptions, sweep
from chanlab.platform.registry import Registry
from chanlab.platform.tracking.registered_models import RegisteredModels
from chanlab.platform.workspace import Workspace
from tests.machine import eventually
from tests.tiny import tiny_file

SHRUNK = "tests.tiny:Shrunk"
BASELINES = "chanlab.pipelines.sweep.options.BASELINES"
PLOTS = "chanlab.pipelines.report.page.plots"


def sweep_gain(workspace, gain, scenario="tiny", **options):
    """One trial of LS times `gain`. Up to 0.8, a higher gain is a better model."""
    said = []
    options = SweepOptions((SHRUNK,), trials=1, settings=(f"shrunk.gain={gain}",), **options)
    return sweep(workspace, scenario, options, say=said.append), " ".join(said)


@pytest.fixture(scope="module")
def original(cluster, tmp_path_factory):
    """The versions 1, 2 and 3 have the gains 0.2, 0.4 and 0.6, and were champions in turn."""
    folder = tmp_path_factory.mktemp("by-hand")
    workspace = Workspace(home=folder / "workspace")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(BASELINES, ())
        patch.setattr(PLOTS, lambda facts: [])  # they take most of so short a sweep
        # With the front, timing noise would decide which further models are registered.
        patch.setattr(finals, "front", lambda cards, step=None: [])
        for version, gain in enumerate((0.2, 0.4, 0.6), 1):
            assert sweep_gain(workspace, gain, tiny_file(folder))[0].version == version
        yield workspace


@pytest.fixture
def lab(original, workspace):
    shutil.copytree(original.home, workspace.home, symlinks=True)
    registry = Registry(workspace)
    client = registry.tracker.client
    return SimpleNamespace(
        workspace=workspace,
        registry=registry,
        client=client,
        experiment_id=client.get_experiment_by_name("tiny").experiment_id,
        models={model.version: model for model in registry.models("tiny")},
    )


def collect_garbage(lab):
    uri = lab.registry.tracker.uri
    try:
        result = CliRunner().invoke(mlflow_gc, ["--backend-store-uri", uri, "--tracking-uri", uri])
    finally:
        mlflow.set_tracking_uri(None)
    assert "permanently deleted" in result.output
    assert result.exit_code == 0, result.exception


def delete_runs(lab):
    for run in lab.client.search_runs([lab.experiment_id]):
        lab.client.delete_run(run.info.run_id)


def test_versions_outlive_their_runs_and_mlflow_gc(lab):
    stored = lab.registry.errors(lab.models[3], "test")
    delete_runs(lab)
    collect_garbage(lab)
    assert lab.registry.errors(lab.models[3], "test").error == pytest.approx(stored.error)
    assert f"{lab.models[3].nmse_db:.2f}" in report(lab.registry, "tiny")
    champion, said = sweep_gain(lab.workspace, 0.8)
    assert champion.promotion.startswith("better than version 3")
    assert "no report" not in said


def test_a_deleted_champion_does_not_come_back_even_if_it_is_fitted_again(lab):
    lab.client.delete_model_version("tiny", "3")
    assert lab.registry.champion("tiny").version == 2
    champion, _ = sweep_gain(lab.workspace, 0.6, fresh=True)
    assert (champion.version, champion.champion) == (2, True)
    sweep_gain(lab.workspace, 0.1)
    assert 0.6 not in [model.settings["gain"] for model in lab.registry.models("tiny")]


def test_a_champion_whose_files_are_gone_is_replaced(lab):
    (logged,) = lab.client.get_run(lab.models[3].run_id).outputs.model_outputs
    lab.client.delete_logged_model(logged.model_id)
    collect_garbage(lab)
    assert sweep_gain(lab.workspace, 0.1)[0].version == 2


def test_a_moved_alias_yields_only_to_a_model_that_beats_all_it_was_chosen_over(lab):
    lab.client.set_registered_model_alias("tiny", "champion", "1")
    assert [model.withdrawn for model in lab.registry.models("tiny")] == [False, False, True]
    champion, said = sweep_gain(lab.workspace, 0.5)
    assert (champion.version, champion.promotion) == (1, "chosen by hand in MLflow")
    assert "Version 1 was chosen by hand" in said
    assert lab.client.get_model_version("tiny", "3").tags["chanlab.withdrawn"] == "true"
    assert sweep_gain(lab.workspace, 0.8)[0].settings["gain"] == 0.8
    assert lab.registry.rollback("tiny").version == 1


@pytest.mark.parametrize(
    ("action", "arguments", "versions"),
    [
        ("set_registered_model_alias", ("champion", "1"), [3, 2, 1]),
        ("delete_registered_model_alias", ("champion",), [3, 2, 1]),
        ("delete_model_version", ("3",), [2, 1]),
    ],
)
def test_rollback_goes_back_through_decisions_in_mlflow(lab, action, arguments, versions):
    getattr(lab.client, action)("tiny", *arguments)
    assert [lab.registry.rollback("tiny").version for _ in versions] == versions
    with pytest.raises(NotFoundError, match="no earlier champion"):
        lab.registry.rollback("tiny")


@pytest.mark.parametrize(("alias", "withdrawn"), [(3, []), (1, [3])])
def test_a_registry_of_the_first_release_shows_a_moved_alias_too(lab, alias, withdrawn):
    lab.client.delete_registered_model_tag("tiny", "chanlab.decisions")
    lab.client.set_registered_model_alias("tiny", "champion", str(alias))
    assert [model.version for model in lab.registry.models("tiny") if model.withdrawn] == withdrawn
    assert lab.registry.rollback("tiny").version == (3 if withdrawn else 2)


def test_a_removed_alias_is_not_put_back_on_its_version(lab):
    lab.client.delete_registered_model_alias("tiny", "champion")
    assert sweep_gain(lab.workspace, 0.1)[0].version == 2


@pytest.mark.parametrize("alias_is_set", [False, True])
def test_a_promotion_that_is_cut_short_is_no_decision_by_hand(lab, monkeypatch, alias_is_set):
    set_alias = RegisteredModels.set_alias

    def interrupted(*arguments):
        if alias_is_set:
            set_alias(*arguments)
        raise KeyboardInterrupt

    monkeypatch.setattr(RegisteredModels, "set_alias", interrupted)
    with pytest.raises(KeyboardInterrupt):
        lab.registry.promote(lab.models[2], "by a sweep")
    standings = lab.registry.standings("tiny")
    assert standings.champion.version == (2 if alias_is_set else 3)
    assert standings.decisions.score_to_beat_db is None
    assert not any(model.withdrawn for model in standings.models)


def test_a_foreign_champion_is_neither_served_as_another_nor_replaced(lab, chanlab):
    foreign = lab.client.create_model_version("tiny", "file:///their/model").version
    with TestClient(create_app(lab.workspace)) as api:
        lab.client.set_registered_model_alias("tiny", "champion", foreign)
        eventually(lambda: api.get("/ready").json() == {"status": "stale", "champions": 0})
        refusal = api.get("/models/best?scenario=tiny")
        assert refusal.status_code == 404
        assert "version 4, which chanlab did not register" in refusal.json()["detail"]
        assert api.get("/models/best?scenario=tiny&version=2").status_code == 200

        best, said = sweep_gain(lab.workspace, 0.8)
        assert not best.champion
        assert "Nothing is promoted" in said
        assert int(lab.client.get_registered_model("tiny").aliases["champion"]) == 4
        assert json.loads(chanlab("rollback", "tiny", "--json")[1])["version"] == 3

        for model in lab.registry.models("tiny"):
            lab.client.delete_model_version("tiny", str(model.version))
        eventually(lambda: api.get("/models").json() == [])


def test_a_deleted_experiment_stays_deleted(lab, chanlab, tmp_path):
    lab.client.delete_experiment(lab.experiment_id)
    assert chanlab("report", "tiny", "--out", tmp_path / "report.html")[0] == 0
    assert chanlab("evaluate", "tiny", "--on", "tiny")[0] == 0
    assert lab.client.get_experiment_by_name("tiny").lifecycle_stage == "deleted"

    assert sweep_gain(lab.workspace, 0.5)[0].version == 3
    assert lab.client.get_experiment(lab.experiment_id).lifecycle_stage == "deleted"
    assert len(lab.registry.tracker.runs("tiny", "sweep")) == 1
    collect_garbage(lab)
    assert lab.registry.load(lab.models[3]).settings.gain == 0.6


def test_deleting_the_registered_model_starts_anew(lab):
    lab.client.delete_registered_model("tiny")
    champion, _ = sweep_gain(lab.workspace, 0.1)
    assert (champion.version, champion.run_id) == (1, lab.models[3].run_id)


def delete_everything(lab):
    lab.client.delete_experiment(lab.experiment_id)
    collect_garbage(lab)


@pytest.mark.parametrize(
    ("moment", "action", "champion_gain"),
    [
        ("chanlab.pipelines.runner.records.Records.log_outcome", delete_everything, 0.6),
        ("chanlab.platform.registry.Registry.register", delete_runs, 0.6),
        (
            "chanlab.platform.registry.Registry.replace_champion",
            lambda lab: lab.client.delete_model_version("tiny", "4"),
            0.6,
        ),
        (
            "chanlab.platform.registry.Registry.replace_champion",
            lambda lab: lab.client.set_registered_model_alias("tiny", "champion", "1"),
            0.2,
        ),
        (
            "chanlab.platform.registry.Registry.update_latency",
            lambda lab: lab.client.delete_registered_model("tiny"),
            0.8,
        ),
    ],
)
def test_what_is_done_during_a_sweep_holds(lab, monkeypatch, moment, action, champion_gain):
    method = pkgutil.resolve_name(moment)

    def just_before(*arguments, **options):
        monkeypatch.setattr(moment, method)
        action(lab)
        return method(*arguments, **options)

    monkeypatch.setattr(moment, just_before)
    champion, _ = sweep_gain(lab.workspace, 0.8)
    assert pkgutil.resolve_name(moment) is method, "the moment never came"
    assert champion.settings["gain"] == champion_gain
    assert lab.registry.champion("tiny").run_id == champion.run_id


def test_a_report_that_fails_does_not_fail_the_sweep(lab, monkeypatch):
    monkeypatch.setattr(PLOTS, lambda facts: 1 / 0)
    champion, said = sweep_gain(lab.workspace, 0.8)
    assert champion.version == 4
    assert "This sweep has no report: ZeroDivisionError" in said
    assert lab.registry.tracker.runs("tiny", "sweep")[0].info.status == "FINISHED"


@pytest.mark.parametrize("other", [{"seed": 1}, {"snr_db": [5, 15]}])
def test_a_colleagues_other_data_of_the_same_name_is_not_compared(lab, tmp_path, other):
    colleague = Workspace(home=tmp_path / "colleague", mlflow_url=lab.registry.tracker.uri)
    champion, _ = sweep_gain(colleague, 0.5, tiny_file(tmp_path, **other))
    assert champion.dataset == "tiny@1"
    assert champion.promotion.startswith("the weights of version 3, scored again")
    assert champion.nmse_db != lab.models[3].nmse_db
    assert len(lab.registry.tracker.runs("tiny", "limit")) == 2
    with pytest.raises(NotFoundError, match="which this workspace does not have"):
        report(lab.registry, "tiny")
