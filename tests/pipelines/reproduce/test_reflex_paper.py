import numpy as np
import pytest

from chanlab.estimators.contract import multipath_channels
from chanlab.pipelines.reproduce import reflex
from chanlab.pipelines.reproduce.bench import variant
from chanlab.pipelines.reproduce.links.reflex import LABELS
from chanlab.pipelines.reproduce.reflex_table import FrequencyLmmse, errors_at, table_entry
from chanlab.radio import ChannelSet, Errors
from chanlab.radio.arrays import to_db


@pytest.fixture(scope="module")
def scenario():
    antennas = {"columns": 2, "rows": 1}
    return variant(reflex.scenarios()["uma"], "small", antennas=antennas, snr_db=[-20, 0, 20])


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
    expected = {}
    for name, each in (("oracle", oracle), ("practical", practical)):
        expected[name] = to_db(each.expected_nmse(oracle.covariance, scenario.snr_db))
        measured = errors_at(each.estimate, channels, layout).by_snr_db
        np.testing.assert_allclose(measured, expected[name], atol=0.3)
    assert (expected["oracle"] < expected["practical"]).all()
    assert (expected["practical"] < expected["oracle"] + 1).all()  # as its profile nearly fits


def test_a_short_run_fills_every_table(scenario, small_bench):
    bench = small_bench({"uma": scenario}, seconds=2)
    findings = reflex.run(bench)
    assert set(LABELS) <= set(bench.models)  # which the link needs
    positions = [fit.settings.get("position") for fit in bench.fits]
    assert positions == ["relative", "none", "absolute", "relative", None]
    by_snr, by_rb = findings.curves
    assert list(by_rb.x) == [2, 3, 4, 5, 6, 8, 10]
    for label, _, unseen, widest, *_ in findings.tables[0].rows:
        linear = 10 ** (np.array(by_snr.lines[label]) / 10)
        assert unseen == pytest.approx(to_db(linear.mean()))
        assert widest == pytest.approx(by_rb.lines[label][-1])
    assert np.isfinite([claim.ours for claim in findings.claims]).all()
