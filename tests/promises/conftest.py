import shutil
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

from chanlab.platform.workspace import Workspace
from tests.promises.programs.read import read_workspace
from tests.promises.releases import RELEASES, Release


@dataclass(frozen=True)
class Reading:
    """What one version of the code got out of the workspace in `work`."""

    made_in: Path  # where the folder `work` was while the release used it
    work: Path
    facts: dict
    arrays: dict

    def arrays_of(self, kind):
        found = {name: array for name, array in self.arrays.items() if name.startswith(kind)}
        assert found, f"no array's name starts with {kind}"
        return found


@pytest.fixture(scope="session", params=RELEASES)
def release(request, tmp_path_factory):
    return Release.unpack(request.param, tmp_path_factory.mktemp("release"))


@pytest.fixture(scope="session")
def then(release, tmp_path_factory):
    """A workspace that the release made and read, and that was then moved."""
    made_in = tmp_path_factory.mktemp("work")
    facts = release.run("store", made_in)
    work = made_in.rename(made_in.with_name(f"{made_in.name} moved to Zürich"))
    shutil.copy(work / "workspace" / "optuna.db", work / "untouched-optuna.db")
    with np.load(work / "arrays.npz") as arrays:
        return Reading(made_in, work, facts, dict(arrays))


@pytest.fixture(scope="session")
def now(then):
    """The same workspace as today's code reads it, before any test has changed it."""
    with pytest.MonkeyPatch.context() as patch:
        enter(then.work, patch)
        reading = Reading(then.made_in, then.work, *read_workspace(Workspace()))
    sys.modules.pop("smoother", None)
    return reading


@pytest.fixture
def old_workspace(now, monkeypatch):
    """Commands run in the release's workspace. Tests share it, since it is slow to make."""
    enter(now.work, monkeypatch)
    yield Workspace()
    sys.modules.pop("smoother", None)


def enter(work, patch):
    patch.setenv("CHANLAB_HOME", str(work / "workspace"))
    patch.chdir(work)
    patch.syspath_prepend(work)  # for the user's own family
