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
    assert "Traceback" not in said
    assert said.splitlines()[-1].startswith("Error: the disk is full"), said


def test_a_sweep_goes_on_wherever_the_workspace_filled_up(
    cluster, disk, tmp_path, monkeypatch, chanlab
):
    monkeypatch.setenv("CHANLAB_HOME", f"{disk}/workspace")
    command = ["sweep", tiny_file(tmp_path), "--families=ls", "--trials=1"]
    # With more and more room it gets further: the catalog, MLflow, the shards, DVC, the artifacts.
    for free_kib in map(int, os.environ.get("FREE", "0 100 1500 1000 2000 60 200").split()):
        with filled(disk, free_kib * KIB):
            code, _, said = chanlab(*command)
        with open("/tmp/s/outage/disk.log", "a") as f: print(free_kib, code, said, file=f)
        assert_one_sentence(code, said)
    assert chanlab(*command)[0] == 0

    registry = Registry(Workspace())
    registry.load(registry.champion("tiny"))
    families = [run.data.params["family"] for run in registry.tracker.runs("tiny", "trial", "FINISHED")]
    assert len(set(families)) == len(families) >= 3
    assert not registry.tracker.runs("tiny", "trial", "FAILED")
    assert chanlab("data", "verify", "tiny")[0] == 0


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
