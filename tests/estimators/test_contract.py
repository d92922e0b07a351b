import numpy as np
import pytest

from chanlab.estimators import Budget, contract, find_family
from chanlab.estimators.contract import EstimatorContract, multipath_channels
from chanlab.estimators.families import installed_families
from chanlab.estimators.families.ls import LeastSquares
from chanlab.radio import ChannelSet, Scenario, load_scenario

OFDM_FAMILIES = [
    name for name in installed_families() if find_family(name).scenario_type is Scenario
]
# Where a family's first guess is slow to fit: smaller settings, and other than 20 steps.
SETTINGS = {}
STEPS = {"channelnet": 80}


class TestInstalledFamilies(EstimatorContract):
    @pytest.fixture(params=OFDM_FAMILIES)
    def family(self, request):
        return find_family(request.param)

    @pytest.fixture
    def settings(self, family):
        return SETTINGS.get(family.name, {})

    @pytest.fixture
    def budget(self, family):
        return Budget(steps=STEPS.get(family.name, 20))


@pytest.mark.parametrize("name", ["cnn", "beamnet"])
def test_a_network_that_does_not_learn_fails(name, monkeypatch):
    monkeypatch.setattr(contract, "_LONGER_FIT_STEPS", 10)
    scenario = load_scenario("demo")
    channels = ChannelSet.of(scenario, multipath_channels(scenario, 40))
    settings = {"learning_rate": 1e-30}
    budget = Budget(seed=3, steps=5)
    model = find_family(name)(scenario, settings)
    model.fit(channels.take(slice(2, 24)), channels.take(slice(2)), budget)
    with pytest.raises(AssertionError, match="does not learn"):
        EstimatorContract().test_fitting_lowers_the_error(model, settings, channels, budget)


class LooksAhead(LeastSquares):
    def estimate_normalised(self, observation, noise_var):
        channel, error_var = super().estimate_normalised(observation, noise_var)
        return 0.99 * channel + 0.01 * channel.mean(axis=1, keepdims=True), error_var


class MixesTheBatch(LeastSquares):
    def estimate_normalised(self, observation, noise_var):
        channel, error_var = super().estimate_normalised(observation, noise_var)
        return channel / (1 + noise_var.mean()), error_var


class HasAFixedEpsilon(LeastSquares):
    def estimate(self, observation):
        estimate = super().estimate(observation)
        estimate.channel[np.abs(estimate.channel) < 1e-6] = 0
        return estimate


@pytest.mark.parametrize(
    ("broken", "check", "arguments", "complaint"),
    [
        (LooksAhead, "test_later_slots_change_nothing", (), "a later slot"),
        (MixesTheBatch, "test_trajectories_are_independent", (), "rest of the batch"),
        (HasAFixedEpsilon, "test_output_scales_with_input", (1e-6,), "the scale"),
    ],
)
def test_a_broken_family_fails(broken, check, arguments, complaint):
    scenario = load_scenario("demo")
    channels = ChannelSet.of(scenario, multipath_channels(scenario, 4))
    observation = channels.draw(np.random.default_rng(0), 3).observation
    run = getattr(EstimatorContract(), check)
    run(LeastSquares(scenario), observation, *arguments)
    with pytest.raises(AssertionError, match=complaint):
        run(broken(scenario), observation, *arguments)
