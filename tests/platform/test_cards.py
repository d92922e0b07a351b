import pytest

from chanlab.errors import NotFoundError
from chanlab.platform.cards import LatencyLimit, Wanted, best_of_each_family, front
from tests.cards import model

MODELS = [
    model(1, -30, 0.01, dataset="s@0"),
    model(2, -20, 2.0, champion=True),
    model(3, -20.1, 9.0, parameters=10**6),
    model(4, -15, 0.5, validation_nmse_by_snr_db=[-25, -5], family="f2"),
    model(5, -14, 0.45),
    model(6, -10, 0.1, parameters=0),
    model(7, -19, 0.2, withdrawn=True),
]


@pytest.mark.parametrize(
    ("wanted", "version"),
    [
        (Wanted(), 2),
        (Wanted(max_latency_ms=10), 2),
        (Wanted(max_latency_ms=1), 4),
        (Wanted(snr_db=1), 4),
        (Wanted(snr_db=50), 3),
        (Wanted(snr_db=50, max_parameters=100), 2),
        (Wanted(max_parameters=0), 6),
        (Wanted(family="F5"), 5),
        (Wanted(version=1), 1),
        (Wanted(family="f7"), 7),
    ],
)
def test_choosing(wanted, version):
    assert wanted.choose(MODELS).version == version


@pytest.mark.parametrize(
    ("wanted", "message"),
    [
        (Wanted(max_latency_ms=0.05), "max_latency_ms=0.05; the least is 0.1"),
        (Wanted(family="f3", max_parameters=5), "max_parameters=5"),
        (Wanted(family="f3", version=2), "version 2 of s is f2, not 'f3'"),
        (Wanted(family="other"), "no model of family 'other'"),
    ],
)
def test_the_unmet_constraint_is_named(wanted, message):
    with pytest.raises(NotFoundError, match=message):
        wanted.choose(MODELS)


def test_a_score_from_a_sample_wins_only_by_more_than_its_margin():
    whole = model(1, -20)
    lucky = model(2, -21, scored_every=16, sampling_margin_db=2.5)
    better = model(3, -24, scored_every=16, sampling_margin_db=2.5)
    for wanted in (Wanted(max_latency_ms=5), Wanted(snr_db=10)):
        assert wanted.choose([whole, lucky]) == whole
        assert wanted.choose([whole, lucky, better]) == better


def test_scores_compare_by_digests_and_not_by_names():
    mine = model(1, -20, scenario_digest="pilots")
    assert mine.compares_with(model(2, -20, scenario_digest="pilots", dataset="s@7"))
    assert not mine.compares_with(model(2, -20, scenario_digest="pilots", dataset_digest="other"))
    assert not mine.compares_with(model(2, -20, scenario_digest="other pilots"))
    # Without a scenario's digest, only the version's number tells other pilots apart.
    assert mine.compares_with(model(2, -20))
    assert not mine.compares_with(model(2, -20, dataset="s@2"))


def test_front_and_family_bests():
    assert [card.version for card in front(MODELS[1:6])] == [3, 2, 4, 6]
    assert [card.version for card in best_of_each_family(MODELS[1:6])] == [3, 2, 5, 6]


def test_a_latency_limit_is_on_the_median_or_the_99th_percentile():
    uneven = model(1, -20, 1.0, latency_p99_ms=3.0)
    assert LatencyLimit(2).allows(uneven)
    assert not LatencyLimit(2, percentile=99).allows(uneven)
    assert LatencyLimit(2, percentile=99).allows(model(2, -20, 1.0))  # stored with a median alone
