"""`chanlab gc` and `chanlab data remove`."""

import json
import shutil
import threading
from pathlib import Path
from urllib.parse import urlsplit

import numpy as np
import pytest

from chanlab.errors import ChanlabError, InputError, NotFoundError
from chanlab.pipelines.cleanup import collect_garbage, remove_dataset
from chanlab.pipelines.generate import generate
from chanlab.pipelines.report import report
from chanlab.pipelines.sweep import SweepOptions, sweep
from chanlab.platform.datasets import Datasets
from chanlab.platform.deletion import Deleter
from chanlab.platform.locks import shared_lock
from chanlab.platform.registry import Registry
from chanlab.platform.tracking import Tracker
from chanlab.platform.workspace import Workspace
from chanlab.radio import load_scenario
from tests.platform.test_datasets import register
from tests.tiny import tiny_file

SHRUNK = ("tests.tiny:Shrunk",)


def stored_bytes(workspace):
    """The size of all files but the databases, which DVC and MLflow write as they like."""
    folders = [workspace.home / "artifacts", workspace.home / "datasets"]
    files = [path for folder in folders for path in folder.rglob("*") if path.is_file()]
    return sum(path.stat().st_size for path in files if "/.dvc/tmp/" not in str(path))


def folder_of(run):
    return Path(urlsplit(run.info.artifact_uri).path)


@pytest.fixture(scope="module")
def searched(swept, cluster, tmp_path_factory):
    home = tmp_path_factory.mktemp("searched") / "workspace"
    shutil.copytree(swept.home, home)
    sweep(Workspace(home=home), "tiny", SweepOptions(SHRUNK, trials=12))
    return home


@pytest.fixture
def used(searched, workspace):
    """A workspace of the test's own, in which `tiny@1` has more trials than registered models."""
    shutil.copytree(searched, workspace.home)
    return workspace


def test_gc_frees_what_it_says_and_later_commands_work(used, chanlab):
    registry = Registry(used)
    models = registry.models("tiny")
    before = stored_bytes(used)
    planned = json.loads(chanlab("gc", "--dry-run", "--json")[1])
    assert stored_bytes(used) == before

    done = json.loads(chanlab("gc", "--json")[1])
    assert done == planned | {"dry_run": False}
    assert done["freed_bytes"] == before - stored_bytes(used) > 0
    assert chanlab("gc")[1] == "Freed 0 bytes.\n"

    trials = registry.tracker.runs("tiny", "trial")
    assert all((folder_of(run) / "errors").is_dir() for run in trials)
    assert all(registry.load(model).name == model.family for model in models)
    # A latency limit brings runners-up into the finals, and most have lost their files.
    sweep(used, "tiny", SweepOptions(SHRUNK, trials=1, max_latency_ms=1000))
    assert len(registry.tracker.runs("tiny", "trial")) == len(trials) + 1


def test_gc_frees_a_deleted_versions_model_unless_another_name_has_it(used):
    registry = Registry(used)
    client = registry.tracker.client
    gone, copied, *_ = [model for model in registry.models("tiny") if not model.champion]
    folders = [
        Path(urlsplit(client.get_model_version("tiny", model.version).source).path)
        for model in (gone, copied)
    ]
    client.copy_model_version(f"models:/tiny/{copied.version}", "production")
    for model in (gone, copied):
        client.delete_model_version("tiny", model.version)

    assert collect_garbage(used).logged_models > 0
    assert [folder.exists() for folder in folders] == [False, True]


def test_gc_during_a_sweep_takes_nothing_that_it_needs(used, cluster, tmp_path):
    stop = threading.Event()
    failures = []

    def keep_collecting():
        try:
            while not stop.wait(1):
                collect_garbage(used)
        except Exception as error:
            failures.append(error)

    def interrupt_later(doing, done):
        if doing.startswith("3 trials done"):
            raise KeyboardInterrupt

    options = SweepOptions(SHRUNK, trials=6)
    tracker = Tracker(used)
    earlier = {run.info.run_id for run in tracker.runs("tiny", "trial")}
    with pytest.raises(KeyboardInterrupt):
        sweep(used, "tiny", options, interrupt_later)
    collect_garbage(used)
    finished = tracker.runs("tiny", "trial", "FINISHED")
    resumable = [run for run in finished if run.info.run_id not in earlier]
    assert len(resumable) >= 3
    assert all((folder_of(run) / "estimator").is_dir() for run in resumable)

    collector = threading.Thread(target=keep_collecting)
    collector.start()
    try:
        sweep(used, "tiny", options)
        generate(used, load_scenario(tiny_file(tmp_path, seed=1)))
    finally:
        stop.set()
        collector.join()
    assert not failures
    assert len(tracker.runs("tiny", "trial", "FINISHED")) == len(earlier) + 6
    assert Datasets(used).verify(Datasets(used).find("tiny@2")) == []


def test_gc_keeps_the_checkpoint_of_a_training_that_can_go_on(used):
    tracker = Tracker(used)
    dataset = Datasets(used).find("tiny")
    folders = []
    for seed, status in [(0, "KILLED"), (0, "KILLED"), (1, "FINISHED"), (2, None)]:
        run_id = tracker.start_run(
            "tiny", "t", kind="train", params={"seed": seed}, dataset=dataset
        )
        tracker.log_files(run_id, {"state-0": bytes(1000)}, "checkpoint")
        if status:
            tracker.end_run(run_id, status)
        folders.append(folder_of(tracker.client.get_run(run_id)) / "checkpoint")

    assert collect_garbage(used).checkpoints == 2000
    assert [folder.exists() for folder in folders] == [False, True, False, True]


def test_gc_leaves_the_runs_of_studies_and_the_data_of_catalogs_that_it_cannot_see(used):
    before = stored_bytes(used)
    (used.home / "optuna.db").unlink()
    assert collect_garbage(used).total == 0
    (used.home / "catalog.db").unlink()
    assert collect_garbage(used).total == 0
    assert stored_bytes(used) == before


def test_gc_frees_what_killed_commands_left(used):
    (used.home / f"optuna-{'0' * 32}.tmp").write_bytes(bytes(70))
    with Datasets(used).staging() as busy:
        (used.folder("datasets", "_staging", "killed") / "shard.npy").write_bytes(bytes(500))
        (busy / "shard.npy").write_bytes(bytes(9))
        assert collect_garbage(used).unfinished_files == 570
        assert (busy / "shard.npy").exists()


@pytest.mark.parametrize("dry_run", [False, True])
def test_a_file_that_a_snapshot_also_holds_frees_nothing(tmp_path, dry_run):
    folder = tmp_path / "folder"
    folder.mkdir()
    (tmp_path / "snapshot").write_bytes(bytes(1000))
    (folder / "shared").hardlink_to(tmp_path / "snapshot")
    (folder / "link").symlink_to(tmp_path)
    (folder / "own").write_bytes(bytes(20))
    (folder / "twin").hardlink_to(folder / "own")

    assert Deleter(dry_run).delete(folder) == 20
    assert folder.exists() == dry_run
    assert (tmp_path / "snapshot").exists()


def test_a_removed_version_frees_its_own_files_and_keeps_its_number(used, chanlab, tmp_path):
    datasets = Datasets(used)
    remote = str(tmp_path / "remote")
    first = register(datasets, 1)
    second = datasets.push(register(datasets, 2), remote)  # all but one file are also the first's
    before = stored_bytes(used)
    said = json.loads(chanlab("data", "remove", "demo@2", "--json")[1])

    assert said["freed_bytes"] == before - stored_bytes(used) > 2 * 8 * np.prod(second.shape)
    assert datasets.find("demo") == first
    assert datasets.verify(first) == []
    with pytest.raises(NotFoundError, match="demo@2 has been removed"):
        datasets.find("demo@2")
    with pytest.raises(InputError, match="as in demo@1"):
        remove_dataset(used, "demo")
    assert register(datasets, 3).version == 3

    others = Datasets(Workspace(home=tmp_path / "other"))
    others.push([register(others, value) for value in (4, 5)][1], str(tmp_path / "theirs"))
    with pytest.raises(InputError, match="other data"):
        datasets.pull("demo@2", str(tmp_path / "theirs"))
    assert datasets.pull("demo@2", remote) == second
    collect_garbage(used)
    assert datasets.verify(datasets.find("demo@2")) == []


def test_a_version_goes_only_when_no_model_needs_it(used, cluster, chanlab, tmp_path):
    with pytest.raises(ChanlabError, match="alias 'champion'"):
        remove_dataset(used, "tiny@1", with_models=True)
    sweep(used, tiny_file(tmp_path, seed=1), SweepOptions(("lmmse",), trials=1))
    with pytest.raises(ChanlabError, match="--with-models"):
        remove_dataset(used, "tiny@1")

    datasets = Datasets(used)
    datasets.push(datasets.find("tiny@1"), str(tmp_path / "remote"))
    before = stored_bytes(used)
    removal = remove_dataset(used, "tiny@1", with_models=True)
    assert removal.freed.total == before - stored_bytes(used)
    assert min(removal.freed.datasets, removal.freed.logged_models, removal.freed.trial_models) > 0
    registry = Registry(used)
    assert {model.dataset for model in registry.models("tiny")} == {"tiny@2"}

    for _ in range(3):  # as far back as it goes
        code, _, message = chanlab("rollback", "tiny")
        assert code == 0 or "no earlier champion" in message
        assert chanlab("leaderboard", "tiny")[0] == 0
    assert "tiny@2" in report(registry, "tiny")

    # Brought back, it gets its baselines again, although their studies had tried every setting.
    datasets.pull("tiny@1", str(tmp_path / "remote"))
    sweep(used, "tiny@1", SweepOptions(("ls",), trials=1))
    assert "ls" in {model.family for model in registry.models("tiny") if model.dataset == "tiny@1"}


def test_a_version_whose_data_is_kept_under_another_number_leaves_its_models(used, chanlab):
    datasets = Datasets(used)
    first = datasets.find("tiny@1")
    register(datasets, 1, first.scenario)
    with datasets.staging() as folder:
        shutil.copytree(datasets.open(first).folder, folder, dirs_exist_ok=True)
        assert datasets.register(folder, first.scenario, first.origin).version == 3

    assert remove_dataset(used, "tiny@1").models == []
    assert chanlab("leaderboard", "tiny")[0] == 0
    assert first.digest in report(Registry(used), "tiny")


def test_a_version_in_use_is_not_removed(used):
    datasets = Datasets(used)
    tracker = Tracker(used)
    dataset = register(datasets, 1)
    training = tracker.start_run("demo", "train cnn", kind="train", params={}, dataset=dataset)
    with pytest.raises(ChanlabError, match="in use by the run 'train cnn'"):
        remove_dataset(used, "demo@1")
    tracker.end_run(training, "KILLED")

    tracker.start_run("demo", "sweep", kind="sweep", params={}, dataset=dataset)
    with shared_lock(used, "sweep-demo"), pytest.raises(ChanlabError, match="a sweep of demo@1"):
        remove_dataset(used, "demo@1")
    assert datasets.verify(datasets.find("demo@1")) == []
    assert remove_dataset(used, "demo@1").dataset == dataset  # as after a killed sweep
