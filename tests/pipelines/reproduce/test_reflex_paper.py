import numpy as np
import pytest

from chanlab.estimators.contract import multipath_channels
from chanlab.pipelines.reproduce import reflex
from chanlab.pipelines.reproduce.links import reflex as link
from chanlab.pipelines.reproduce.links.findings import LinkBench
from chanlab.pipelines.reproduce.paper import variant
from chanlab.pipelines.reproduce.reflex_cnn import CnnBySnr
from chanlab.pipelines.reproduce.reflex_table import FrequencyLmmse, errors_at, table_entry
from chanlab.radio import ChannelSet, Errors, load_scenario
from chanlab.radio.arrays import to_db


@pytest.fixture(scope="module")
def scenario():
    antennas = {"columns": 2, "rows": 1}
    grid = {"train_rb": [2], "test_rb": [2, 5, 10]}
    return variant(load_scenario("uma-128"), "small", antennas=antennas, grid=grid, snr_db=[-20, 0])


def test_table_one_averages_before_taking_decibels():
    narrow = Errors((0, 10), np.array([[[0.8], [0.8]], [[0.2], [0.0]]]), np.array([[2.0], [1.0]]))
    wide = Errors((0, 10), np.full((2, 2, 1), 0.5), np.full((2, 1), 5.0))
    ratios = [0.4, 0.8, 0.1, 0.0] + [0.1] * 4
    entry = table_entry({3: narrow, 5: wide, 4: narrow}, [3, 5])
    assert entry.nmse_db == pytest.approx(10 * np.log10(np.mean(ratios)))


def test_the_baselines_are_equation_20(scenario):
    channels, layout = (
        ChannelSet.of(scenario, multipath_channels(scenario, 200)),
        scenario.layout(36),
    )
    oracle, practical = (
        FrequencyLmmse.oracle(layout, channels),
        FrequencyLmmse.practical(layout, 120),
    )
    seen = channels.through([layout]).draw(np.random.default_rng(0), 1).observation
    lag = np.subtract.outer(np.arange(36), np.arange(36))
    covariance = 1 / (1 + 2j * np.pi * 120e-9 * 30e3 * lag)
    weights = covariance @ np.linalg.inv(covariance + seen.noise_var[0, 0] * np.eye(36))
    np.testing.assert_allclose(practical.estimate(seen).channel, seen.values @ weights.T, atol=1e-4)
    best, other = (errors_at(x.estimate, channels, layout).by_snr_db for x in (oracle, practical))
    assert (best < other).all()
    assert (other < best + 1).all()  # as its profile nearly fits


def test_there_is_a_cnn_for_each_rb_count_and_snr():
    labels = [model.label for model in reflex.plan(False).models]
    assert sum(label.startswith("cnn, ") for label in labels) == 7 * 11
    assert reflex.plan(True).models[0].settings["width"] == 96


def test_a_short_run_fills_every_table_and_the_link(scenario, small_bench, monkeypatch):
    bench = small_bench(reflex.plan_for(scenario, paper_scale=False))
    findings = reflex.judge(bench)
    positions = [fit.settings["position"] for fit in bench.fits.values() if fit.family == "reflex"]
    assert positions == ["relative", "none", "absolute", "relative"]
    by_snr, by_rb = findings.curves
    assert list(by_rb.x) == [2, 5, 10]
    for label, _, unseen, widest, *_ in findings.tables[0].rows:
        linear = 10 ** (np.array(by_snr.lines[label]) / 10)
        assert unseen == pytest.approx(to_db(linear.mean()))
        assert widest == pytest.approx(by_rb.lines[label][-1])
    assert np.isfinite([claim.ours for claim in findings.claims]).all()

    seen = next(bench.data["uma"].test.through([scenario.layout(60)]).at_snr(-12)).observation
    chosen = CnnBySnr.of(bench.models, 5).estimate(seen).channel
    assert np.array_equal(chosen, bench.models["cnn, 5 RB, -20 dB"].estimate(seen).channel)

    monkeypatch.setattr(link, "LINK_RB", (5,))
    (curves,) = link.run(LinkBench(bench.models, blocks=1, users=1)).comparisons.values()
    assert {"reflex", "CNN-RB/SNR"} < set(curves)
    assert all(curve.points[-1].ber < curve.points[0].ber for curve in curves.values())
