"""A workspace that was copied, moved or restored."""

import hashlib
import shutil
import signal
import sqlite3
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from threading import Barrier

import httpx
import numpy as np

from chanlab.pipelines.cleanup import collect_garbage
from chanlab.pipelines.sweep import SweepOptions, sweep
from chanlab.platform.datasets import Datasets
from chanlab.platform.registry import Registry
from chanlab.platform.services import free_port
from chanlab.platform.tracking import Tracker
from chanlab.platform.tracking.relocation import relocate
from chanlab.platform.workspace import Workspace
from tests.machine import run

AWKWARD = "Müller's 信道 #2, 100% sure?"


def copy_of(workspace, folder):
    shutil.copytree(workspace.home, folder, symlinks=True)
    return Workspace(home=folder)


def contents(folder):
    return {
        path: hashlib.sha256(path.read_bytes()).hexdigest() if path.is_file() else None
        for path in folder.rglob("*")
    }


def dump(workspace):
    """All of MLflow's database as text, whichever tables and columns it has."""
    with closing(sqlite3.connect(workspace.home / "mlflow.db")) as database:
        return "\n".join(database.iterdump())


def test_a_copy_leaves_its_original_alone(swept, cluster, tmp_path):
    before = contents(swept.home)
    copy = copy_of(swept, tmp_path / "copy")
    sweep(copy, "tiny", SweepOptions(("lmmse",), trials=2))
    collect_garbage(copy)

    assert contents(swept.home) == before
    assert str(swept.home) in dump(swept)
    assert str(swept.home) not in dump(copy)
    mention = str(swept.home).encode()
    files = [path for path in (copy.home / "artifacts").rglob("*") if path.is_file()]
    assert not [path for path in files if mention in path.read_bytes()]


def test_a_restored_workspace_works_at_an_awkward_path_behind_a_link(swept, cluster, tmp_path):
    import mlflow

    first = copy_of(swept, tmp_path / "first place")
    Tracker(first)
    run(["tar", "-cf", tmp_path / "backup.tar", "-C", first.home, "."])
    shutil.rmtree(first.home)
    (tmp_path / AWKWARD).mkdir()
    run(["tar", "-xf", tmp_path / "backup.tar", "-C", tmp_path / AWKWARD])
    (tmp_path / "link").symlink_to(tmp_path / AWKWARD)
    restored = Workspace(home=tmp_path / "link")

    shutil.rmtree(restored.home / "datasets" / "tiny" / "1")  # DVC has to bring it back
    champion = sweep(restored, "tiny", SweepOptions(("lmmse",), trials=1))
    datasets = Datasets(restored)
    assert datasets.verify(datasets.find("tiny")) == []

    tracker = Registry(restored).tracker
    source = tracker.client.get_model_version("tiny", "1").source
    estimate = mlflow.pyfunc.load_model(source).predict(np.ones((1, 2, 2, 2, 8), np.complex64))
    assert estimate.shape == (1, 2, 2, 14, 24)
    with tracker.run_ui(free_port()) as ui:
        ui.wait_for("/health")
        query = {"run_uuid": champion.run_id, "path": "estimator/model.json"}
        reply = httpx.get(f"{ui.url}/get-artifact", params=query, trust_env=False, timeout=60)
    assert reply.json()["family"] == champion.family
    assert {path.name for path in tmp_path.iterdir()} == {AWKWARD, "backup.tar", "link"}


def test_a_kill_in_mid_relocation_changes_nothing(swept, tmp_path):
    copy = copy_of(swept, tmp_path / "copy")
    # Loaded from its file, since importing its package would take seconds.
    program = f"""
import os, runpy, sqlite3, sys
from chanlab.platform.workspace import Workspace

def connect(*arguments, connect=sqlite3.connect, **options):
    database = connect(*arguments, **options)
    database.execute("PRAGMA cache_size = 1")  # so that changed pages reach the file
    database.set_trace_callback(lambda sql: "UPDATE model_v" in sql and os.kill(os.getpid(), 9))
    return database

sqlite3.connect = connect
runpy.run_path({relocate.__code__.co_filename!r})["relocate"](Workspace(home=sys.argv[1]))
"""
    killed = subprocess.run([sys.executable, "-c", program, copy.home])
    assert killed.returncode == -signal.SIGKILL
    assert dump(copy) == dump(swept)

    Tracker(copy)
    assert dump(copy) == dump(swept).replace(str(swept.home), str(copy.home))


def test_many_connections_relocate_once(swept, tmp_path):
    """Below the earlier `artifacts`, a second rewrite would show as a longer path."""
    first = copy_of(swept, tmp_path / "earlier")
    relocate(first)
    first.home.rename(tmp_path / "on its way")
    moved = Workspace(home=tmp_path / "earlier" / "artifacts" / "inside")
    moved.home.parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / "on its way").rename(moved.home)
    together = Barrier(8)

    def open_it(_):
        together.wait()
        relocate(moved)

    with ThreadPoolExecutor(8) as pool:
        list(pool.map(open_it, range(8)))
    assert dump(moved) == dump(swept).replace(str(swept.home), str(moved.home))


def test_a_users_own_experiment_keeps_its_place(swept, tmp_path):
    first = copy_of(swept, tmp_path / "first")
    elsewhere = (tmp_path / "lab" / "artifacts" / "mine").as_uri()
    Tracker(first).client.create_experiment("mine", elsewhere)
    second = copy_of(first, tmp_path / "second")
    assert Tracker(second).client.get_experiment_by_name("mine").artifact_location == elsewhere
