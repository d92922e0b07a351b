import pytest

from chanlab.pipelines.reproduce.bench import Bench, Data
from chanlab.radio import ChannelSet
from chanlab.simulators import simulate


@pytest.fixture
def small_bench():
    """Makes a bench of a few trajectories of each scenario, held in memory."""

    def make(scenarios, seconds, trajectories=6):
        data = {}
        for key, scenario in scenarios.items():
            whole = ChannelSet.of(scenario, *simulate(scenario, trajectories))
            third, layouts = trajectories // 3, scenario.test_layouts
            train, validation = whole.take(slice(2 * third, None)), whole.take(slice(third))
            test = whole.take(slice(third, 2 * third)).through(layouts)
            data[key] = Data(scenario, train, validation, test, whole.through(layouts))
        return Bench(data, seconds)

    return make
