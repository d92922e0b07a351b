import json
import re
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat

from chanlab.platform.registry import Registry
from chanlab.radio import Observation
from chanlab.radio.arrays import white_noise


@pytest.fixture(autouse=True)
def _in_the_swept_workspace(swept, monkeypatch, tmp_path):
    monkeypatch.setenv("CHANLAB_HOME", str(swept.home))
    monkeypatch.chdir(tmp_path)


def test_the_documented_example_runs_the_champion(chanlab, swept):
    registry = Registry(swept)
    champion = registry.champion("tiny")
    report = json.loads(chanlab("export", "tiny", "--out", "model.onnx", "--json")[1])
    assert (report["model"]["version"], report["slots"]) == (champion.version, 2)

    page = (Path(__file__).parents[2] / "docs" / "export.md").read_text()
    ls = white_noise(np.random.default_rng(0), (3, 2, 2, 2, 8))
    np.save("pilots.npy", ls)
    names = {}
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], names)
    model = registry.load(champion)
    expected = model.estimate(Observation(ls, model.scenario.layout(), 0.1)).channel
    np.testing.assert_allclose(names["channel"], expected, atol=1e-4)


def test_a_filter_for_another_band_needs_no_extra(chanlab, monkeypatch):
    monkeypatch.setitem(sys.modules, "onnxruntime", None)
    assert "the extra [onnx]" in chanlab("export", "tiny", "--out", "a.onnx")[2]
    options = ["--family", "lmmse", "--rb", 4, "--scs-khz", 15]
    assert "48 subcarriers at 15 kHz" in chanlab("export", "tiny", "--out", "a.mat", *options)[1]
    assert len(loadmat("a.mat")["frequency_synthesis"]) == 48


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--out a.pt", ".onnx or .mat"),
        ("--out nowhere/a.onnx", "no folder nowhere"),
        ("--out a.onnx --slots 0", "--slots must be from 1 to 64"),
        ("--out a.onnx --rb 276", "--rb must be from 1 to 275"),
        ("--out a.mat --slots 2", "any number of slots"),
        ("--out a.onnx --family practical", "practical cannot be exported"),
    ],
)
def test_a_refusal_writes_nothing(chanlab, tmp_path, options, message):
    code, _, errors = chanlab("export", "tiny", *options.split())
    assert code == 1
    assert message in errors
    assert not list(tmp_path.iterdir())
