"""A disk that fills up gives one sentence, and the work goes on once there is space."""

import os
import shutil
import subprocess
import tempfile
from contextlib import contextmanager

import pytest

from chanlab.platform.cluster import run_head
from chanlab.platform.faults import DiskFullError
from chanlab.platform.registry import Registry
from chanlab.platform.workspace import Workspace
from tests.machine import CHANLAB, require, run
from tests.tiny import tiny_file

KIB = 1024


@pytest.fixture
def disk():
    """A file system of 16 MiB. Its path is short enough for Ray."""
    with tempfile.TemporaryDirectory(dir="/tmp") as folder:
        mount = ["mount", "-t", "tmpfs", "-o", "size=16m", "tmpfs", folder]
        require(not subprocess.run(mount, capture_output=True).returncode, "the right to mount")
        try:
            yield folder
        finally:
            run(["umount", "--lazy", folder])


@contextmanager
def filled(disk, but_bytes=0):
    with tempfile.TemporaryFile(dir=disk) as filler:
        os.posix_fallocate(filler.fileno(), 0, shutil.disk_usage(disk).free - but_bytes)
        yield


def assert_one_sentence(code, said):
    assert code == 1, said
    assert "traceback" not in said.lower()
    assert said.lower().count("error:") == 1, said
    assert said.splitlines()[-1].startswith("Error: the disk is full"), said


def run_with_ever_more_room(chanlab, disk, command, step_bytes):
    """Each attempt fails at a later write than the last. Returns how many have failed."""
    for failures in range(15):
        with filled(disk, failures**2 * step_bytes):
            code, _, said = chanlab(*command)
        if code == 0:
            return failures
        assert_one_sentence(code, said)
    raise AssertionError(said)


def test_work_goes_on_wherever_the_workspace_filled_up(
    cluster, disk, tmp_path, monkeypatch, chanlab
):
    monkeypatch.setenv("CHANLAB_HOME", f"{disk}/workspace")
    generate = ["data", "generate", tiny_file(tmp_path)]  # the catalog, the shards and DVC
    assert run_with_ever_more_room(chanlab, disk, generate, 200 * KIB) >= 2
    assert chanlab("data", "verify", "tiny")[0] == 0

    sweep = ["sweep", "tiny", "--families=ls", "--trials=1"]
    with filled(disk, 300 * KIB):  # too little for MLflow's tables
        code, _, said = chanlab(*sweep)
    assert_one_sentence(code, said)
    registry = Registry(Workspace())
    assert run_with_ever_more_room(chanlab, disk, sweep, 40 * KIB) >= 3  # studies, runs and files

    registry.load(registry.champion("tiny"))
    runs = registry.tracker.runs("tiny", "trial")
    finished = [run.data.params["family"] for run in runs if run.info.status == "FINISHED"]
    assert sorted(finished) == ["fir", "lmmse", "ls", "practical"]
    assert {run.info.status for run in runs} <= {"FINISHED", "KILLED"}


def test_output_files_and_rays_folder(swept, disk, monkeypatch, chanlab):
    monkeypatch.setenv("CHANLAB_HOME", str(swept.home))
    with filled(disk):
        for command, name in (("report", "page.html"), ("export", "model.mat")):
            code, _, said = chanlab(command, "tiny", "--out", f"{disk}/{name}")
            assert_one_sentence(code, said)
        assert not os.listdir(disk)  # noqa: PTH208

        with tempfile.TemporaryFile(dir=disk) as output:
            done = subprocess.run(
                [*CHANLAB, "--version"], stdout=output, stderr=subprocess.PIPE, text=True
            )
        assert_one_sentence(done.returncode, done.stderr)

        monkeypatch.setattr(tempfile, "tempdir", disk)
        with pytest.raises(DiskFullError, match=disk), run_head(swept, 0):
            pass
