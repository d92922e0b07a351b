import os
import signal
import sys
from pathlib import Path

import pytest
from hypothesis import settings

from chanlab.cli import main
from chanlab.pipelines.sweep import SweepOptions, sweep
from chanlab.platform.cluster import connect
from chanlab.platform.workspace import Workspace
from tests.tiny import tiny_file

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def samples():
    """The folder of files that others published."""
    folder = os.environ.get("CHANLAB_SAMPLES")
    if not folder:
        pytest.skip("set CHANLAB_SAMPLES to the folder of outside samples")
    return Path(folder)


@pytest.fixture(scope="session", autouse=True)
def _own_environment(tmp_path_factory):
    """No test reaches the workspace, stores or cluster of whoever runs it."""
    with pytest.MonkeyPatch.context() as patch:
        for name in list(os.environ):
            if name.startswith(("CHANLAB_", "RAY_ADDRESS")) and name != "CHANLAB_SAMPLES":
                patch.delenv(name)
        patch.setenv("CHANLAB_HOME", str(tmp_path_factory.mktemp("home")))
        patch.setenv("PYTHONPATH", str(Path(__file__).parents[1]))
        yield


@pytest.fixture(scope="session")
def cluster(tmp_path_factory):
    """One private Ray cluster for all tests. Pipelines called in a test that asks for it use it."""
    with connect(Workspace(home=tmp_path_factory.mktemp("ray")), workers=2) as running:
        yield running


@pytest.fixture
def workspace(tmp_path, monkeypatch):
    """An empty workspace, which commands run in the test also use."""
    monkeypatch.setenv("CHANLAB_HOME", str(tmp_path / "workspace"))
    return Workspace()


@pytest.fixture(scope="session")
def swept(cluster, tmp_path_factory):
    """A workspace in which `tiny` was swept with the baselines. Tests leave it as it is."""
    folder = tmp_path_factory.mktemp("swept")
    workspace = Workspace(home=folder / "workspace")
    sweep(workspace, tiny_file(folder), SweepOptions(("lmmse",), trials=1))
    return workspace


@pytest.fixture
def chanlab(monkeypatch, capsys):
    """Runs a command line in this process, and returns its exit code, output and messages."""

    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["chanlab", *map(str, arguments)])
        monkeypatch.setattr(signal, "signal", lambda *_: None)  # the handlers stay pytest's
        monkeypatch.setattr(sys, "unraisablehook", sys.unraisablehook)
        with pytest.raises(SystemExit) as stop:
            main()
        return (stop.value.code, *capsys.readouterr())

    return call
