import numpy as np
import pytest
from scipy.io import loadmat

from chanlab.estimators.contract import multipath_channels
from chanlab.pipelines.export import export_estimator
from chanlab.radio import Observation

OWN_PILOTS = {"pilots": {"offsets": [0, 6], "antenna_shift": 1}}
GUARDED = {"grid": {"subcarriers": 24, "slots": 3, "unused_subcarriers": [11, 23]}}


def apply_filter(f, y, noise_var):
    """The MATLAB function of docs/export.md, line for line, in column-major order."""

    def step(m, x):
        return (m @ x.reshape(m.shape[1], -1, order="F")).T

    slots = min(y.shape[3], f["time"].size)
    t = {
        name: f["time"].flat[slots - 1][name].item() for name in ("analysis", "synthesis", "prior")
    }
    z = y[..., -slots:].transpose(0, 2, 1, 3)
    z = step(t["analysis"], step(f["antenna_analysis"], step(f["frequency_analysis"], z)))
    if t["prior"].size:
        s, e, n = t["prior"].T, abs(z) ** 2, noise_var
        g = s / (s + n * s.sum() / max(e.sum() - n * np.count_nonzero(s), n))
        p = max((g * (e - n)).sum(), n * np.linalg.norm(g)) / (g * s).sum()
        z = z * p / (p * s + n)
    h = step(t["synthesis"], step(f["antenna_synthesis"], step(f["frequency_synthesis"], z)))
    return h.reshape(-1, y.shape[2], h.shape[1], order="F").transpose(0, 2, 1)


@pytest.mark.parametrize(
    ("family", "settings", "fields"),
    [
        ("ls", {}, OWN_PILOTS | GUARDED),
        ("lmmse", {"history": 1}, GUARDED),
        ("lmmse", {}, OWN_PILOTS | GUARDED),
        ("lmmse", {"form": "frequency"}, {"antennas": 1}),
    ],
)
def test_the_documented_formula_gives_the_estimate(family, settings, fields, fitted, tmp_path):
    model = fitted(family, settings, **fields)
    export_estimator(model, tmp_path / "filter.mat")
    stored, layout = loadmat(tmp_path / "filter.mat"), model.scenario.layout()
    channel = multipath_channels(model.scenario, 1, seed=1)
    values = 1e-5 * layout.observe(channel, np.array([0.1]), np.random.default_rng(0))
    expected = model.estimate(Observation(values, layout, 1e-11)).channel[0]
    for slot, original in enumerate(expected):
        copy = apply_filter(stored, values[0, : slot + 1].transpose(3, 2, 1, 0), 1e-11)
        np.testing.assert_allclose(copy.T, original, atol=1e-4 * 1e-5)
    assert stored["chanlab"]["format"].item() == 1
