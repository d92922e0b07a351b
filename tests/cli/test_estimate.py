import numpy as np
import pytest
from scipy.io import loadmat, savemat

from chanlab.platform.registry import Registry
from chanlab.radio import Observation
from chanlab.radio.arrays import white_noise
from chanlab.radio.dmrs import DmrsSettings, dmrs_grid


@pytest.fixture(autouse=True)
def _in_the_swept_workspace(swept, monkeypatch, tmp_path):
    monkeypatch.setenv("CHANLAB_HOME", str(swept.home))
    monkeypatch.chdir(tmp_path)


def test_npy_mat_and_a_received_grid_give_the_champions_estimate(chanlab, swept):
    registry = Registry(swept)
    champion = registry.load(registry.champion("tiny"))
    layout = champion.scenario.layout()
    grid = white_noise(np.random.default_rng(0), (3, 2, 2, 14, 24))
    pilots = layout.at_pilots(grid)
    expected = champion.estimate(Observation(pilots, layout, 0.1))
    np.save("pilots.npy", pilots)
    savemat("both.mat", {"ls": pilots, "rx": grid * dmrs_grid(DmrsSettings(), 2, 24, 30)})

    common = ["estimate", "tiny", "--noise-var", 0.1]
    assert chanlab(*common, "pilots.npy", "--out", "a.mat")[0] == 0
    assert chanlab(*common, "both.mat", "--var", "ls", "--out", "b.npy")[0] == 0
    assert chanlab(*common, "both.mat", "--var", "rx", "--dmrs", "{}", "--out", "c.npy")[0] == 0
    for channel in (loadmat("a.mat")["channel"], np.load("b.npy"), np.load("c.npy")):
        np.testing.assert_allclose(channel, expected.channel, atol=1e-4)
    np.testing.assert_allclose(loadmat("a.mat")["error_var"], expected.error_var)


@pytest.mark.parametrize(
    ("out", "message"),
    [("in.npy", "is the input file"), ("x.txt", ".npy or .mat"), ("old.npy", "expected (batch")],
)
def test_a_refusal_loses_no_file(chanlab, tmp_path, out, message):
    np.save("in.npy", np.ones((2, 2), np.complex64))
    np.save("old.npy", [1])
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert message in chanlab("estimate", "tiny", "in.npy", "--out", out)[2]
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
