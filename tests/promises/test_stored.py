"""What a release stored opens whole, and means the same."""

import pytest

from tests.promises.compare import array_differences, assert_none, differences
from tests.promises.programs.common import command, command_json
from tests.promises.programs.store import DATASETS


def test_the_release_registered_a_model_of_every_family(then):
    registered = {model["family"] for model in then.facts["models"].values()}
    assert registered == {*then.facts["families"], "smoother"}


@pytest.mark.parametrize(
    "part", ["datasets", "limits", "studies", "models", "scores", "leaderboards", "api"]
)
def test_the_same_facts_come_out(then, now, part):
    assert then.facts[part]
    assert_none(differences(then.facts[part], now.facts[part]))


@pytest.mark.parametrize("kind", ["data", "estimate", "pyfunc", "reply"])
def test_the_same_arrays_come_out(then, now, kind):
    assert_none(array_differences(then.arrays_of(kind), now.arrays_of(kind)))


def test_clean_signals_draw_no_warning(now):
    assert_none(f"{name} {said}" for name, said in now.facts["warnings"].items() if said)


def test_every_byte_verifies(old_workspace):
    command("data", "verify")


@pytest.mark.parametrize("name", DATASETS)
def test_making_a_dataset_again_gives_the_same_version(then, old_workspace, cluster, name):
    latest = [found for found in then.facts["datasets"].values() if found["name"] == name][-1]
    again = command_json(*DATASETS[name].split())
    assert (again["version"], again["digest"]) == (latest["version"], latest["digest"])


def test_a_pushed_version_can_be_pulled(then, workspace):
    command("data", "pull", "recorded", "--remote", then.work / "remote")
    pulled = command_json("data", "show", "recorded")
    pushed = then.facts["datasets"]["recorded@1"] | {"models": []}
    assert_none(differences(pushed, pulled))


@pytest.mark.parametrize("scenario", ["demo", "otfs", "recorded"])
def test_the_report_shows_the_old_models(then, old_workspace, tmp_path, scenario):
    command("report", scenario, "--out", tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    for row in then.facts["leaderboards"][scenario]["csv"]:
        assert row["family"] in page
        assert row["dataset_digest"] in page


def test_a_promotion_can_be_rolled_back(then, old_workspace):
    rows = then.facts["leaderboards"]["otfs"]["json"]
    (replaced,) = [row for row in rows if row["withdrawn"]]
    assert command_json("rollback", "otfs")["version"] == replaced["version"]
