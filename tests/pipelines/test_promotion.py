import numpy as np
import pytest

from chanlab.pipelines.runner.finals import near_misses
from chanlab.pipelines.runner.promotion import choose_champion, contest, judge
from chanlab.platform.cards import LatencyLimit
from chanlab.radio import Errors
from tests.cards import model

RNG = np.random.default_rng(0)
# Trajectories differ far more than models do, so only a paired test can tell the models apart.
HARDNESS = RNG.lognormal(0, 1.5, (1, 80, 1))
JITTER = RNG.lognormal(0, 0.5, (1, 80, 1))
JITTER /= (HARDNESS * JITTER).sum() / HARDNESS.sum()


def field(*entries):
    errors = {
        version: Errors((10.0,), HARDNESS * factor, np.ones((80, 1)))
        for version, (factor, _) in enumerate(entries, 1)
    }
    models = [model(v, errors[v].nmse_db, entries[v - 1][1]) for v in errors]
    return models, lambda which: errors[which.version]


@pytest.mark.parametrize(
    ("factor", "latency_ms", "verdict"),
    [
        (0.97, 5.0, "better"),
        (0.97 * JITTER, 1.0, None),  # as good on average, but it may be luck
        (1.005, 0.5, "no worse"),
        (1.005, 0.9, None),
        (1.0 * JITTER, 0.5, None),  # it may well be worse
        (1.2, 0.01, None),
    ],
)
def test_a_challenger_must_be_better_or_no_worse_and_cheaper(factor, latency_ms, verdict):
    (champion, challenger), errors = field((1.0, 1.0), (factor, latency_ms))
    reason = judge(challenger, champion, errors)
    assert reason.startswith(verdict) if verdict else reason is None


def test_the_winner_keeps_the_title_in_a_rematch():
    models, errors = field((1.0, 1.0), (0.5, 4.0), (0.502, 1.0))
    winner, reason = contest(models[0], None, models, errors)
    assert (winner.version, reason[:8]) == (3, "no worse")
    assert contest(winner, None, models, errors)[0] == winner


def test_the_reason_names_a_better_model_that_is_too_slow():
    models, errors = field((1.0, 1.0), (0.5, 4.0))
    winner, reason = choose_champion(models, LatencyLimit(2), errors)
    assert (winner.version, reason) == (
        1,
        "the best within 2 ms; version 2 (f2) is 3.01 dB better on validation data, and takes 4 ms",
    )


def test_models_just_past_the_latency_limit_get_timed_again():
    entries = [(-25, 3.5), (-24, 1.9), (-23, 1.95), (-22, 1.1), (-21, 0.9), (-20, 1.05)]
    cards = [model(version, *entry) for version, entry in enumerate(entries, 1)]
    assert [card.version for card in near_misses(cards, LatencyLimit(1))] == [2, 4]
    assert not near_misses(cards, LatencyLimit())
