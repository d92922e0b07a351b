import numpy as np
import pytest

from chanlab.errors import InputError
from chanlab.estimators.families.ls import LeastSquares
from chanlab.pipelines.reproduce import bench as bench_module
from chanlab.pipelines.reproduce.bench import Bench, Data, variant
from chanlab.pipelines.reproduce.results import Claim
from chanlab.radio import ChannelSet, load_scenario
from chanlab.radio.measures import Errors

DEMO = load_scenario("demo")
EMPTY = ChannelSet.of(DEMO, np.empty((0, *DEMO.trajectory_shape), np.complex64))
NO_DATA = Data(DEMO, EMPTY, EMPTY, EMPTY, EMPTY)


@pytest.fixture
def spender(monkeypatch):
    """A family that spends exactly its budget, on a clock of its own."""

    class Spender(LeastSquares):
        iterative, now = True, 0.0

        def fit(self, train, validation, budget):
            Spender.now += budget.seconds

    monkeypatch.setattr(bench_module, "perf_counter", lambda: Spender.now)
    return Spender


@pytest.mark.parametrize(("late", "second"), [(0, 40), (40, 20), (500, 40 / 3)])
def test_fits_share_the_time_and_make_up_for_delays(spender, late, second):
    bench = Bench({}, 100)
    bench.fit("first", spender(DEMO), NO_DATA, 0.2)
    spender.now += late
    bench.fit("second", spender(DEMO), NO_DATA, 0.4)
    assert [fit.seconds for fit in bench.fits] == pytest.approx([20, second])


@pytest.mark.parametrize("share", [0, 1.1])
def test_an_impossible_share_is_refused(spender, share):
    with pytest.raises(ValueError, match="needs a share"):
        Bench({}, 100).fit("model", spender(DEMO), NO_DATA, share)


@pytest.mark.parametrize(
    ("ours", "held"), [(0.9, False), (1, True), (2, True), (2.1, False), (np.nan, False)]
)
def test_a_claim_holds_within_its_bounds(ours, held):
    assert Claim("", "", ours, at_least=1, at_most=2).held is held


def test_a_claim_needs_a_bound():
    with pytest.raises(ValueError, match="could never fail"):
        Claim("always", "", 1.0)


def test_a_gain_is_positive_for_the_smaller_error():
    small, large = (Errors((0,), np.full((1, 5, 1), e), np.ones((5, 1))) for e in (0.01, 0.1))
    claim = Claim.gain("", "", small, large)
    assert (claim.ours, *claim.interval) == pytest.approx((10, 10, 10))
    assert claim.held
    assert not Claim.gain("", "", large, small).held


def test_a_variant_keeps_the_rest_of_a_section_and_is_validated():
    still = variant(DEMO, "still", channel={"doppler_hz": 0})
    assert (still.name, still.channel.doppler_hz.bounds) == ("still", (0, 0))
    assert still.channel.delay_spread_ns == DEMO.channel.delay_spread_ns
    with pytest.raises(InputError, match="dopler_hz"):
        variant(DEMO, "typo", channel={"dopler_hz": 0})
