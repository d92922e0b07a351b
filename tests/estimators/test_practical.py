import numpy as np
import pytest

from chanlab.estimators.contract import multipath_channels
from chanlab.estimators.families.ls import LeastSquares
from chanlab.estimators.families.practical import Practical
from chanlab.radio import ChannelSet, Observation, load_scenario, measure


@pytest.mark.parametrize("preset", ["demo", "siso-51rb"])
def test_beats_ls_at_every_snr(preset):
    scenario = load_scenario(preset)
    channels = ChannelSet.of(scenario, multipath_channels(scenario, 20))
    practical, ls = (measure(f(scenario).estimate, channels) for f in (Practical, LeastSquares))
    assert (practical.by_snr_db < ls.by_snr_db - 1).all()


def test_without_denoising_and_averaging_it_is_ls():
    scenario = load_scenario("demo")
    channels = ChannelSet.of(scenario, multipath_channels(scenario, 2))
    seen = channels.draw(np.random.default_rng(0), 2).observation
    plain = Practical(scenario, {"threshold": 0, "average_below": 0}).estimate(seen)
    expected = LeastSquares(scenario).estimate(seen)
    np.testing.assert_allclose(plain.channel, expected.channel, atol=1e-5)


def test_pilot_symbols_that_differ_are_not_averaged():
    scenario = load_scenario("demo")
    values = np.ones((1, 1, 2, 2, 16)) * np.array([1, 1j])[:, None]
    channel = Practical(scenario).estimate(Observation(values, scenario.layout(), 1e-4)).channel
    np.testing.assert_allclose(scenario.layout().at_pilots(channel), values, atol=0.02)
