"""The programs in a release's pages run on today's code, with the models that it stored."""

import os
import re
import shlex
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml

from chanlab.api.server import run_api
from chanlab.radio import load_scenario
from tests.machine import BIN, ROOT, require, run
from tests.promises.programs.common import command

# Their programs need a server or files, and have tests of their own below.
NEED_MORE = ("examples.md", "export.md", "own-family.md")


@pytest.fixture(autouse=True)
def _own_folder(old_workspace, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run_python(block, page):
    names = {}
    exec(compile(block, page, "exec"), names)
    return names


def run_commands(block):
    for line in block.splitlines():
        program, *arguments = shlex.split(line)
        assert program == "chanlab"
        command(*arguments)


def test_the_python_blocks_that_stand_alone(release, capsys):
    pages = [page for page in release.pages() if page not in NEED_MORE]
    blocks = [(page, block) for page in pages for block in release.blocks(page, "python")]
    assert blocks
    for page, block in blocks:
        run_python(block, page)
        printed = capsys.readouterr().out
        assert "nan" not in printed, page
        for stated in re.findall(r"^print.*# (\d+)$", block, re.MULTILINE):
            assert stated in printed.split(), page


def test_the_scenario_files(release):
    demo = load_scenario("demo").model_dump(mode="json")
    for block in release.blocks("scenarios.md", "yaml"):
        Path("street.yaml").write_text(yaml.safe_dump(demo | yaml.safe_load(block)))
        assert load_scenario("street.yaml").waveform == "ofdm"
    for block in release.blocks("otfs.md", "yaml"):
        Path("block.yaml").write_text(block)
        assert load_scenario("block.yaml").waveform == "block"


def test_the_examples(release, old_workspace, monkeypatch, request):
    import mlflow

    require(shutil.which("curl"), "curl")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    request.addfinalizer(lambda: mlflow.set_tracking_uri(None))
    with run_api(old_workspace, "127.0.0.1", 0) as api:
        for block in release.blocks("examples.md", "python"):
            names = run_python(block.replace("http://127.0.0.1:8000", api.url), "examples.md")
            if "channel" in names:
                assert_flat(names["channel"])
        for block in release.blocks("examples.md", "sh"):
            run(["bash", "-ec", block.replace("http://127.0.0.1:8000", api.url)])
    assert_flat(np.load("channel.npy"))


def assert_flat(channel):
    """The examples send 0.6 + 0.8j in noise of variance 0.08."""
    assert channel.shape == (1, 4, 2, 14, 48)
    assert np.mean(np.abs(channel - (0.6 + 0.8j)) ** 2) < 0.08


def test_a_received_grid(release):
    names = run_python(release.blocks("dmrs.md", "python")[0], "dmrs.md")
    run_commands(release.blocks("dmrs.md", "sh")[0])
    assert np.abs(np.load("channel.npy") - names["gains"]).max() < 0.1


def test_the_exports(release):
    np.save("pilots.npy", np.full((1, 4, 2, 2, 16), 0.6 + 0.8j, np.complex64))
    run_commands(release.blocks("export.md", "sh")[0])
    names = run_python(release.blocks("export.md", "python")[0], "export.md")
    assert_flat(names["channel"])
    assert Path("filter.mat").stat().st_size


def test_an_own_family_passes_the_contract(release):
    family, contract = release.blocks("own-family.md", "python")
    Path("smoother.py").write_text(family, encoding="utf-8")
    Path("test_smoother.py").write_text(contract, encoding="utf-8")
    assert " passed" in run([sys.executable, "-m", "pytest", "test_smoother.py"])


def test_an_own_family_is_swept(release, then):
    shutil.copy(then.work / "smoother.py", ".")
    # The line sets PYTHONPATH for itself; the package under test has to stay on it.
    line = release.blocks("own-family.md", "sh")[0]
    line = line.replace("PYTHONPATH=", f"PYTHONPATH={shlex.quote(str(ROOT))}:")
    environment = os.environ | {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}"}
    assert "smoother" in run(["bash", "-ec", line], env=environment)
