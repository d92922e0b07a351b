from dataclasses import replace

import pytest

from chanlab.estimators.base import Budget
from chanlab.pipelines.reproduce.bench import Bench, Data
from chanlab.pipelines.reproduce.results import Fit, LearningCurve
from chanlab.radio import ChannelSet
from chanlab.simulators import simulate


def _in_memory(scenario, trajectories):
    whole = ChannelSet.of(scenario, *simulate(scenario, trajectories))
    third = trajectories // 3
    test = whole.take(slice(third, 2 * third)).through(scenario.test_layouts)
    return Data.of(whole.take(slice(2 * third, None)), whole.take(slice(third)), test)


@pytest.fixture
def small_bench():
    """Fits a plan in this process, on a few trajectories of each scenario."""

    def make(plan, trajectories=6, steps=2):
        data = {key: _in_memory(each, trajectories) for key, each in plan.scenarios.items()}
        bench = Bench(data, models={}, fits={}, learning={}, seconds=1)
        for planned in plan.models:
            own = data[planned.data].seen(planned.view or replace)
            model = planned.family(own.scenario, planned.job(Budget()).settings)
            points = []
            model.fit(own.train, own.validation, Budget(steps=steps, report=points.append))
            label = planned.label
            settings = model.settings.model_dump(mode="json")
            taken = points[-1].step if points else None
            bench.models[label] = model
            bench.fits[label] = Fit(label, model.name, settings, model.parameters, 0.0, taken, 1.0)
            bench.learning[label] = LearningCurve(
                [point.step for point in points],
                [point.train_loss for point in points],
                [point.validation_nmse_db for point in points],
            )
        return bench

    return make
