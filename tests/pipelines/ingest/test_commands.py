import shlex
import signal
import subprocess
import sys

import numpy as np
import pytest

from chanlab.errors import ChanlabError, InputError
from chanlab.platform.datasets import Datasets

AXES = "sample,symbol,subcarrier"


def test_the_command_that_inspect_drafts_runs(save, smooth, chanlab, stored, workspace):
    channels = smooth(5).transpose(2, 1, 0)
    path = save("v73.mat", H_real=channels.real, H_imag=channels.imag, snr=np.ones((1, 5)))
    found = chanlab("data", "inspect", path, "--json")
    assert [(v["name"], v["shape"]) for v in found["variables"]] == [
        ("H_imag", [48, 14, 5]),
        ("H_real", [48, 14, 5]),
        ("snr", [1, 5]),
    ]
    result = chanlab(*shlex.split(found["command"])[1:], "--json")
    assert result["shape"] == [5, 1, 1, 14, 48]
    assert np.array_equal(stored(Datasets(workspace).find("v73"))[:, 0, 0], channels.T)
    assert chanlab("data", "list", "--json") == [result]


def test_axes_of_equal_length_are_left_to_the_user(save, chanlab):
    command = chanlab("data", "inspect", save("a.npy", H=np.ones((14, 14, 3), complex)), "--json")
    assert command["command"].endswith("--axes '?,?,?'")
    with pytest.raises(InputError, match=r"replace the \? of length 14"):
        chanlab(*shlex.split(command["command"])[1:])


def test_a_changed_byte_is_found_by_verify(save, smooth, imported, chanlab, workspace):
    imported(save("a.npy", H=smooth(5)), AXES)
    assert chanlab("data", "verify") == "own@1: intact\n"
    shard = workspace.home / "datasets/own/1/channel-00000.npy"
    content = bytearray(shard.read_bytes())
    content[999] ^= 1
    shard.write_bytes(content)
    with pytest.raises(ChanlabError, match="damaged"):
        chanlab("data", "verify", "own")
    (result,) = chanlab("data", "verify", "own", "--repair", "--json")
    assert result["intact"]
    assert result["faults"][0].endswith("channel-00000.npy is changed")


KILLED = """
import os, signal, sys
from pathlib import Path
from chanlab.pipelines.ingest import ImportOptions, import_dataset
from chanlab.platform import catalog, shards, workspace

owner = {"write_index": shards, "add": catalog.Catalog}[sys.argv[2]]
setattr(owner, sys.argv[2], lambda *_: os.kill(os.getpid(), signal.SIGKILL))
options = ImportOptions(name="own", axes="sample,symbol,subcarrier")
import_dataset(workspace.Workspace(), Path(sys.argv[1]), options)
"""


@pytest.mark.parametrize("before", ["write_index", "add"])
def test_a_killed_import_leaves_nothing_registered(
    before, save, smooth, imported, stored, workspace
):
    killed = subprocess.run([sys.executable, "-c", KILLED, save("a.npy", H=smooth(5)), before])
    assert killed.returncode == -signal.SIGKILL
    assert list(workspace.home.glob("datasets/*/**/channel-00000.npy"))
    assert Datasets(workspace).versions() == []

    version = imported(save("a.npy", H=smooth(6)), AXES)
    assert (version.version, len(stored(version))) == (1, 6)
    assert Datasets(workspace).verify(version) == []
    assert not list(workspace.home.glob("datasets/_staging/*"))
