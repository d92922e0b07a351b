import pytest

from chanlab.estimators import Budget, find_family
from chanlab.estimators.contract import multipath_channels
from chanlab.estimators.impairment_contract import ImpairmentContract
from chanlab.radio import ChannelSet, load_scenario


class TestGuardedFamilies(ImpairmentContract):
    @pytest.fixture(params=["lmmse", "bayes", "delaynet"])
    def family(self, request):
        return find_family(request.param)


@pytest.mark.parametrize("impairment", ["early", "frequency offset", "slot phase"])
def test_lmmse_without_its_guard_fails(impairment):
    scenario = load_scenario("demo")
    channels = ChannelSet.of(scenario, multipath_channels(scenario, 64))
    model = find_family("lmmse")(scenario, {"guard": False})
    model.fit(channels.take(slice(24, None)), channels.take(slice(16, 24)), Budget())
    with pytest.raises(AssertionError, match="dB SNR"):
        ImpairmentContract().test_an_impairment_does_no_silent_harm(model, channels, impairment)
