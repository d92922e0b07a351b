import time
from itertools import count
from unittest.mock import Mock

import numpy as np
import pytest

from chanlab.estimators import find_family
from chanlab.pipelines.runner import checkpoints
from chanlab.pipelines.runner.checkpoints import Saved
from chanlab.pipelines.scoring import interval_db, paired_difference_db, score_splits
from chanlab.pipelines.timing import time_in_turns
from chanlab.platform.datasets import Datasets
from chanlab.radio import Errors, measure


@pytest.fixture
def channels(swept):
    datasets = Datasets(swept)
    version = datasets.find("tiny")
    return datasets.open(version).split(version.scenario, "train")


def test_a_sample_is_every_nth_trajectory_with_the_errors_that_it_has_in_the_whole(
    channels, monkeypatch
):
    ls = find_family("ls")(channels.scenario)
    whole = measure(ls.estimate, channels)
    clock = Mock(monotonic=count().__next__)
    monkeypatch.setattr("chanlab.pipelines.scoring.time", clock)
    sample = score_splits(ls, channels, channels, seconds=11)
    assert sample.every == 4
    np.testing.assert_allclose(sample.test.error, whole.error[:, ::4], rtol=1e-4)
    assert paired_difference_db(sample.test, 4, whole, 1) == pytest.approx((0, 0, 0), abs=1e-3)
    few = score_splits(ls, channels, channels, seconds=0)
    assert paired_difference_db(few.test, few.every, whole, 1) is None


def test_the_interval_of_a_small_sample_covers_the_true_score():
    rng = np.random.default_rng(0)
    samples = [Errors((0.0,), rng.uniform(0.5, 1.5, (1, 3, 1)), np.ones((3, 1))) for _ in range(30)]
    intervals = [interval_db(sample, every=32) for sample in samples]
    assert sum(low < 0 < high for low, high in intervals) >= 26


def test_models_are_timed_in_turns_and_slow_trajectories_show_in_the_99th_percentile(channels):
    calls = []

    def model(name, slow_every):
        def estimate(observation):
            calls.append(name)
            time.sleep(0.02 if calls.count(name) % slow_every == 0 else 0.0001)

        return Mock(estimate=estimate)

    uneven, slow = time_in_turns([model("a", 5), model("b", 1)], channels, 0.1)
    assert "".join(calls).count("ab") > 3
    assert uneven.latency_ms < 10 <= min(uneven.latency_p99_ms, slow.latency_ms)  # two slots


def test_a_checkpoint_that_was_cut_off_leaves_the_one_before():
    files = {}
    tracker = Mock(log_files=lambda run, new, folder: files.update(new))
    tracker.read_files.return_value = files
    states = [Saved(f"state\n{number}".encode(), 2.0 * number, number) for number in (1, 2, 3)]
    for saved in states:
        checkpoints.store(tracker, "run", saved)
    assert checkpoints.load(tracker, "run") == states[2]
    files["state-1"] = files["state-1"][:-1]
    assert checkpoints.load(tracker, "run") == states[1]
