import numpy as np
import pytest
from scipy.stats import binomtest

from chanlab.simulators.link.rates import Curve, Point, share_interval
from chanlab.simulators.link.search import trace


class Outage:
    """A block fails below its trajectory's own SNR; an "estimator" is a loss in dB."""

    batch, bits, shannon_snr_db = 10, 100, 0.5

    def __init__(self, needs_db):
        self.needs_db, self.trajectories, self.sent = needs_db, len(needs_db), 0

    def send(self, estimator, snr_db, trajectories):
        failed = snr_db - (estimator or 0) < self.needs_db[trajectories]
        self.sent += len(failed)
        return 30 * failed[:, None]


def rayleigh(count, seed=0):
    return Outage(3 - 10 * np.log10(np.random.default_rng(seed).exponential(size=count)))


RAYLEIGH_10PCT_DB = 3 - 10 * np.log10(-np.log(0.9))


def test_blocks_are_spent_around_ten_percent_and_nothing_is_sent_twice():
    link = rayleigh(2000)
    curve = trace(link, None, errors=40)
    assert [len(point.errors) for point in curve.bracket] == [2000, 2000]
    assert all(40 <= p.block_errors < 50 for p in curve.points if p.snr_db < 12)
    assert curve.points[-1].snr_db <= 16
    assert link.sent == sum(len(point.errors) for point in curve.points)


def test_the_thresholds_interval_covers_the_truth():
    figures = [trace(rayleigh(400, seed), None, errors=40).threshold for seed in range(30)]
    intervals = [figure.interval for figure in figures if figure.interval]
    assert len(intervals) > 25
    assert np.mean([low < RAYLEIGH_10PCT_DB < high for low, high in intervals]) > 0.85
    assert np.mean([figure.db for figure in figures]) == pytest.approx(RAYLEIGH_10PCT_DB, abs=0.3)


def test_a_paired_gap_is_surer_than_either_threshold():
    link = rayleigh(1000)
    perfect, lossy = trace(link, None, errors=40), trace(link, 0.4, errors=40)
    low, high = lossy.behind(perfect).interval
    assert low < 0.4 < high
    assert high - low < 0.6 * np.ptp(lossy.threshold.interval)


def test_a_steep_waterfall_gets_finer_steps():
    link = Outage(np.random.default_rng(0).normal(4.6, 0.1, 300))
    assert trace(link, None, errors=40).threshold.db == pytest.approx(4.73, abs=0.1)


def test_given_snrs_are_all_run_and_no_others():
    curve = trace(Outage(np.full(50, 5.0)), None, errors=10, snr_db=[30, 0, 10])
    assert [(point.snr_db, point.bler) for point in curve.points] == [(0, 1), (10, 0), (30, 0)]


@pytest.mark.parametrize("needs_db", [-50, 500])
def test_a_curve_that_does_not_cross_has_no_threshold(needs_db):
    curve = trace(Outage(np.full(50, needs_db)), None, errors=10)
    assert (curve.threshold, curve.behind(curve)) == (None, None)


@pytest.mark.parametrize("failed", [0, 1, 7, 50])
def test_independent_blocks_get_clopper_and_pearsons_interval(failed):
    expected = binomtest(failed, 50).proportion_ci()
    assert share_interval(1.0 * (np.arange(50) < failed), 1) == pytest.approx(tuple(expected))


def test_blocks_that_fail_together_count_once():
    failed = (np.arange(50) < 7).astype(int)[:, None]
    together = Point(0, failed.repeat(10, axis=1), 100)
    assert together.bler_interval == pytest.approx(Point(0, failed, 100).bler_interval)
    apart = Point(0, (np.random.default_rng(0).random((50, 10)) < 0.14).astype(int), 100)
    assert np.ptp(apart.bler_interval) < 0.4 * np.ptp(together.bler_interval)


def test_curves_of_different_links_cannot_be_paired():
    with pytest.raises(ValueError, match="same link"):
        Curve((), 10).behind(Curve((), 20))
