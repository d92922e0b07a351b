import json

import numpy as np
import pytest

from chanlab.cli.link import _print
from chanlab.pipelines.link import latest_link
from chanlab.pipelines.link.records import KIND, as_points, log_link
from chanlab.platform.registry import Registry
from chanlab.simulators.link.rates import Curve, Point

NEEDED_DB = np.random.default_rng(0).normal(8, 3, 200)


def curve(loss_db):
    """A block is wrong below the SNR that its trajectory needs, plus the estimator's loss."""
    wrong = {snr: (snr < NEEDED_DB + loss_db)[:, None].astype(int) for snr in range(25)}
    return Curve(tuple(Point(snr, errors, 100) for snr, errors in wrong.items()), 200)


def logged(workspace, log):
    tracker = Registry(workspace).tracker
    run_id = tracker.start_run("own", "link", kind=KIND, params={}, dataset=None)
    with tracker.ending(run_id):
        log(tracker, run_id)
    return latest_link(tracker, "own"), tracker.client.get_run(run_id).data.metrics


def test_the_gain_over_fir_is_paired_printed_and_logged(workspace, capsys):
    points = as_points({"perfect": curve(0), "good": curve(1), "fir": curve(3)}, {}, "setup")
    good = next(point for point in points if point.estimator == "good")
    assert good.gain_over_fir_db == pytest.approx(2)
    assert good.gain_over_fir_interval_db == pytest.approx((2, 2))
    assert np.ptp(good.snr_at_10pct_bler_interval_db) > 0.5

    _print(points)
    table = capsys.readouterr().out
    assert "gain over fir" in table
    assert "2.00 (2.00 to 2.00)" in table

    stored, metrics = logged(workspace, lambda *run: log_link(*run, points, {}))
    assert stored == points
    for name in ("gain_over_fir_db", "gain_over_fir_low_db", "gain_over_fir_high_db"):
        assert metrics[f"{name}/good"] == pytest.approx(2)


def test_a_link_without_fir_and_one_stored_without_the_keys_have_no_gain(workspace, capsys):
    points = as_points({"perfect": curve(0), "ls": curve(3)}, {}, "setup")
    _print(points)
    assert "fir" not in capsys.readouterr().out

    older = [
        p.model_dump(exclude={"gain_over_fir_db", "gain_over_fir_interval_db"}) for p in points
    ]
    files = {"link.json": json.dumps({"format": 1, "points": older}).encode()}
    stored, _ = logged(workspace, lambda tracker, run_id: tracker.log_files(run_id, files, "link"))
    assert stored == points
    assert {point.gain_over_fir_db for point in stored} == {None}
