"""A cluster that has no worker at first, and whose nodes join and leave."""

import os
import subprocess
from contextlib import contextmanager

import pytest

from chanlab.pipelines.sweep import SweepOptions, sweep
from chanlab.platform.tracking import Tracker
from tests.machine import CHANLAB, eventually, started
from tests.servers import ray_nodes
from tests.tiny import steps_taken, tiny_file

FAMILIES = ("tests.tiny:Waits", "tests.tiny:WaitsToo")
NO_NODE = "waiting for a worker: no node of the Ray cluster has 1 CPU"


@pytest.fixture
def nodes():
    with ray_nodes() as running:
        yield running


def test_work_waits_for_nodes_uses_those_that_join_and_outlives_them(
    cluster, nodes, workspace, tmp_path
):
    log = tmp_path / "said.txt"
    go = workspace.home / "go"
    notes = workspace.home / "steps.txt"

    @contextmanager
    def command(*words):
        options = {"env": os.environ | nodes.settings, "stdout": subprocess.DEVNULL}
        with log.open("w") as said, started([*CHANLAB, *words], stderr=said, **options) as process:
            yield process

    def until(process, check):
        eventually(lambda: check() or process.poll() is not None, 300)
        assert check(), log.read_text()

    def standing():
        """How many networks have come to the step where they wait."""
        return notes.read_text().count(" 54\n") if notes.exists() else 0

    search = ["sweep", tiny_file(tmp_path), f"--families={','.join(FAMILIES)}"]
    with command(*search, "--trials=1", "--trial-time=1s") as driver:
        until(driver, lambda: NO_NODE in log.read_text())  # to simulate the data
        until(driver, nodes.demand)
        nodes.add()
        until(driver, lambda: standing() == 1)
        nodes.add()
        until(driver, lambda: standing() == 2)
        go.touch()
        assert driver.wait(300) == 0, log.read_text()

    go.unlink()
    notes.unlink()
    nodes.remove()
    with command(*search, "--time=1s", "--parallel=2") as driver:
        until(driver, lambda: standing() == 1)
        until(driver, lambda: "room for only 1 at once" in log.read_text())
        until(driver, lambda: nodes.demand() == 1)
        nodes.remove()
        assert driver.wait(300) == 1
    assert log.read_text().splitlines()[-1].startswith("Error: the time is up and no node")

    go.touch()
    sweep(workspace, "tiny", SweepOptions(FAMILIES, seconds=1, parallel=2))
    first_steps = [step for _, step in steps_taken(workspace) if step == 1]
    assert len(first_steps) == len(FAMILIES)  # the one that had begun went on from its checkpoint
    assert [run.info.status for run in Tracker(workspace).runs("tiny", "sweep")] == ["FINISHED"] * 2

    with command("train", "tiny", "--family=ls") as driver:
        until(driver, lambda: NO_NODE in log.read_text())
        nodes.add_without_memory()
        assert driver.wait(300) == 1
    assert "ran out of memory, and Ray stopped it (3 attempts): choose" in log.read_text()
