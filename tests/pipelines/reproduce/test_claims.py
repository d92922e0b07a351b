import json
from math import inf, nan

import numpy as np
import pytest

from chanlab.errors import InputError
from chanlab.estimators.families.graphnet import GraphNet
from chanlab.estimators.families.ls import LeastSquares
from chanlab.pipelines.reproduce.claims import Claim
from chanlab.pipelines.reproduce.paper import ModelPlan, Plan, variant
from chanlab.radio import load_scenario
from chanlab.radio.measures import Errors


@pytest.mark.parametrize(
    ("ours", "interval", "verdict"),
    [
        (1.5, (1, 2), "held"),
        (1.5, (0.9, 1.6), "inconclusive"),
        (2.5, (1.9, 3), "inconclusive"),
        (1.5, (0, 3), "inconclusive"),
        (1.5, (1.2, inf), "inconclusive"),
        (0.5, (-inf, 0.9), "not held"),
        (2.5, (2.1, 3), "not held"),
        (2, None, "held"),
        (2.1, None, "not held"),
        (nan, None, "inconclusive"),
    ],
)
def test_the_interval_decides_the_verdict(ours, interval, verdict):
    claim = Claim("", "", ours, at_least=1, at_most=2, interval=interval)
    stored = json.loads(json.dumps(claim.as_json(), allow_nan=False))
    assert (stored["verdict"], stored["held"]) == (verdict, verdict == "held")


def test_a_claim_needs_a_bound():
    with pytest.raises(ValueError, match="could never fail"):
        Claim("always", "", 1.0)


def test_a_gain_is_positive_for_the_smaller_error_and_needs_enough_trajectories():
    small, large = (Errors((0,), np.full((1, 8, 1), e), np.ones((8, 1))) for e in (0.01, 0.1))
    claim = Claim.gain("", "", small, large)
    assert (claim.ours, *claim.interval) == pytest.approx((10, 10, 10))
    assert claim.verdict == "held"
    assert Claim.gain("", "", large, small).verdict == "not held"
    assert Claim.gain("", "", small.take(slice(7)), large.take(slice(7))).verdict == "inconclusive"


def test_a_resampled_mean_has_the_interval_of_the_textbook():
    values = np.random.default_rng(1).normal(3, 2, 400)
    claim = Claim.resampled("", "", lambda picks: values[picks].mean(), 400, at_least=0)
    half_width = 1.96 * values.std() / 20
    expected = (values.mean() - half_width, values.mean() + half_width)
    assert claim.interval == pytest.approx(expected, abs=0.03)


@pytest.mark.parametrize(
    ("family", "budget"),
    [(GraphNet, {}), (GraphNet, {"share": 0.1, "steps": 5}), (LeastSquares, {"steps": 5})],
)
def test_a_network_has_one_budget_and_a_linear_family_none(family, budget):
    with pytest.raises(ValueError, match="needs one of"):
        ModelPlan("model", family, "data", **budget)


def test_equal_steps_need_an_earlier_network():
    with pytest.raises(ValueError, match="no earlier network"):
        Plan({}, [ModelPlan("model", GraphNet, "data", same_steps_as="model")])


def test_a_variant_keeps_the_rest_of_a_section_and_is_validated():
    demo = load_scenario("demo")
    still = variant(demo, "still", channel={"doppler_hz": 0})
    assert (still.name, still.channel.doppler_hz.bounds) == ("still", (0, 0))
    assert still.channel.delay_spread_ns == demo.channel.delay_spread_ns
    with pytest.raises(InputError, match="dopler_hz"):
        variant(demo, "typo", channel={"dopler_hz": 0})
