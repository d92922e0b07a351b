"""Trials that run out of memory. Ray's memory monitor has its turn in test_elastic.py."""

import time

import pytest

from chanlab.pipelines.sweep import SweepOptions, sweep
from chanlab.platform.cluster import TaskError
from tests.tiny import tiny_file


def test_each_way_to_run_out_of_memory_ends_its_trial_with_advice(
    cluster, workspace, tmp_path, monkeypatch
):
    monkeypatch.setattr("chanlab.pipelines.sweep.options.BASELINES", ())
    families = ("ls", "tests.tiny:Greedy", "tests.tiny:KilledWhenDone")
    said = []
    champion = sweep(workspace, tiny_file(tmp_path), SweepOptions(families, 1), say=said.append)
    assert champion.family == "ls"
    greedy, killed = sorted(line for line in said if " failed: " in line)
    assert "it ran out of memory (" in greedy
    assert "most likely for lack of memory (3 attempts)" in killed
    assert all("--parallel" in line for line in (greedy, killed))


def test_torchs_allocation_error_is_known(cluster):
    def allocate():
        import torch

        torch.empty(2**60, dtype=torch.uint8)

    with pytest.raises(TaskError, match=r"it ran out of memory .* --parallel"):
        cluster.submit(allocate).result()


def test_the_wait_for_a_worker_is_not_a_tasks_time(cluster):
    blocker = cluster.stream(lambda send: time.sleep(3600), cpus=2)
    while blocker.pending:
        cluster.wait([blocker], 1)
        list(blocker.arrived())
    waiting = cluster.stream(lambda send: "done")
    cluster.wait([waiting], 1)
    assert (list(waiting.arrived()), waiting.pending, waiting.seconds) == ([], True, 0)
    blocker.cancel()
    while not list(waiting.arrived()):
        cluster.wait([waiting], 1)
    assert waiting.seconds < 1
