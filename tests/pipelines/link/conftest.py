import pytest

from chanlab.pipelines.sweep import SweepOptions, sweep
from chanlab.platform.workspace import Workspace

SCENARIO = """
name: narrow
grid: {subcarriers: 24, scs_khz: 30}
antennas: 2
channel: {profiles: [TDL-A, TDL-C], delay_spread_ns: {min: 30, max: 300}, doppler_hz: [20, 100]}
snr_db: [0, 10]
trajectories: 100
"""


@pytest.fixture(scope="session")
def swept_workspace(cluster, tmp_path_factory):
    folder = tmp_path_factory.mktemp("link")
    (folder / "narrow.yaml").write_text(SCENARIO)
    workspace = Workspace(home=folder / "workspace")
    sweep(workspace, str(folder / "narrow.yaml"), SweepOptions(families=("lmmse",), trials=2))
    return workspace


@pytest.fixture
def swept(swept_workspace, monkeypatch):
    """The workspace of a real sweep on `narrow`, which commands run in the test also use."""
    monkeypatch.setenv("CHANLAB_HOME", str(swept_workspace.home))
    return swept_workspace
