"""Today's sweeps go on from a release's studies."""

import shutil

import pytest

from chanlab.estimators import find_family
from chanlab.platform.datasets import Datasets
from chanlab.platform.studies import Study, open_storage
from chanlab.platform.workspace import Workspace
from tests.promises.compare import assert_none, differences
from tests.promises.programs.common import command, command_json
from tests.promises.programs.read import read_studies
from tests.promises.programs.store import CUT_SHORT, few_steps


def trials_in(studies, state):
    """By `study#number`."""
    return {
        f"{name}#{number}": trial
        for name, trials in studies.items()
        for number, trial in trials.items()
        if trial["state"] == state
    }


def continue_sweep(then, workspace, scenario, family, trials):
    """Sweep, check that nothing is lost or repeated, and return the new finished trials."""
    before = read_studies(workspace)
    with few_steps():
        command("sweep", scenario, "--families", family, "--trials", trials)
    after = read_studies(workspace)

    old = trials_in(then.facts["studies"], "COMPLETE")
    finished = trials_in(after, "COMPLETE")
    assert_none(differences(old, finished))
    assert not [trial["error"] for trial in trials_in(after, "FAIL").values() if "error" in trial]

    earlier = trials_in(before, "COMPLETE")
    new = {name: trial for name, trial in finished.items() if name not in earlier}
    dataset = Datasets(workspace).find(scenario)
    assert_none(repeats(old, new, dataset))

    runs = {row["run_id"] for row in command_json("data", "show", dataset.reference)["models"]}
    assert {row["run_id"] for row in then.facts["datasets"][dataset.reference]["models"]} <= runs
    return new


def repeats(old, new, dataset):
    """A setting that the release lacked counts as having had its default."""
    for name, trial in new.items():
        study = name.partition("#")[0]
        family = find_family(trial["card"]["family"])
        settings = family(dataset.scenario, trial["card"]["settings"]).settings
        for old_name, old_trial in old.items():
            if not old_name.startswith(f"{study}#"):
                continue
            if family(dataset.scenario, old_trial["card"]["settings"]).settings == settings:
                yield f"{name} repeats {old_name}"


@pytest.mark.parametrize("scenario", ["demo", "recorded"])
def test_a_sweep_adds_to_the_old_studies(then, old_workspace, cluster, scenario):
    new = continue_sweep(then, old_workspace, scenario, "lmmse", trials=5)
    assert len(new) == 5
    assert {name.partition("#")[0] for name in new} & set(then.facts["studies"])
    assert not then.made_in.exists()


def test_after_gc_the_old_workspace_still_sweeps(then, old_workspace, cluster):
    """The tests below run on what is left, and so resume the interrupted sweep after a gc."""
    assert command_json("gc")["freed_bytes"] > 0
    assert len(continue_sweep(then, old_workspace, "demo", "lmmse", trials=1)) == 1
    command("data", "verify")


def test_the_same_command_resumes_an_interrupted_sweep(then, old_workspace, cluster):
    ((name, cut_short),) = trials_in(then.facts["studies"], "RUNNING").items()
    new = continue_sweep(then, old_workspace, **CUT_SHORT)

    finished = trials_in(read_studies(old_workspace), "COMPLETE").values()
    assert sum(trial["sweep"] == cut_short["sweep"] for trial in finished) == CUT_SHORT["trials"]
    again = [
        trial for trial in new.values() if cut_short["params"].items() <= trial["params"].items()
    ]
    assert len(again) == 1, f"{name} has to run again, once"


def test_every_study_proposes_a_next_trial(then, old_workspace, tmp_path):
    """Optuna refuses a setting whose kind or options have changed within a study."""
    shutil.copy(then.work / "untouched-optuna.db", tmp_path / "optuna.db")
    storage = open_storage(Workspace(home=tmp_path))
    for name, trials in then.facts["studies"].items():
        reference, family_name = name.split("/")
        family = find_family(family_name.replace("smoother", "smoother:Smoother"))
        dataset = Datasets(old_workspace).find(reference)
        study = Study(storage, dataset, family, seed=0)
        states = [trial["state"] for trial in trials.values()]
        assert len(study.cards()) == states.count("COMPLETE"), name
        assert study.waiting() == bool({"RUNNING", "WAITING"} & set(states)), name
        family(dataset.scenario, study.ask("next").settings)
