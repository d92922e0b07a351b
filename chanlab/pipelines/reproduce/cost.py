"""What a plan would cost, from a few trajectories and steps that are timed on a worker."""

import time
from collections.abc import Mapping
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from chanlab.estimators.base import Budget
from chanlab.estimators.neural import NeuralEstimator
from chanlab.pipelines.reproduce.paper import ModelPlan, Plan
from chanlab.pipelines.reproduce.tasks import Progress
from chanlab.pipelines.trial import Send
from chanlab.radio.channel_set import ChannelSet
from chanlab.radio.scenario import AnyScenario
from chanlab.simulators import simulate

_TIMED_TRAJECTORIES = 16
# A larger batch is timed at this size and scaled, since one step of it may take an hour.
_LARGEST_TIMED_BATCH = {"cpu": 2, "cuda": 32}
_TIMING_SECONDS = 0.2  # for each kind of network, and at least one step
_BYTES_PER_VALUE = 8  # complex64


@dataclass(frozen=True)
class CostItem:
    """Simulating one dataset, or training one network."""

    what: str
    count: int
    unit: str  # trajectories or steps
    seconds: float


@dataclass(frozen=True)
class Cost:
    """On one worker. Linear fits, validation and judging come on top."""

    items: list[CostItem]
    dataset_bytes: int

    @property
    def seconds(self) -> float:
        return sum(item.seconds for item in self.items)


def measure_cost(plan: Plan, seconds: float, device: str, send: Send) -> Cost:
    """Runs on a worker. `seconds` is the time that the plan's shares are of."""
    items = []
    samples = {}
    for key, scenario in plan.scenarios.items():
        send(Progress(f"Timing the simulation of {scenario.name}", 0))
        samples[key], seconds_each = _time_simulation(scenario)
        count = scenario.trajectories
        what = f"simulate {scenario.name}"
        items.append(CostItem(what, count, "trajectories", count * seconds_each))
    items += _training_costs(plan, samples, seconds, device, send)
    values = sum(s.trajectories * prod(s.trajectory_shape) for s in plan.scenarios.values())
    return Cost(items, values * _BYTES_PER_VALUE)


def _time_simulation(scenario: AnyScenario) -> tuple[ChannelSet[Any], float]:
    """Some channels, and the seconds for one of them."""
    simulate(scenario, 1)  # imports Sionna, and fills its caches
    started = time.perf_counter()
    channels, conditions = simulate(scenario, _TIMED_TRAJECTORIES)
    seconds_each = (time.perf_counter() - started) / _TIMED_TRAJECTORIES
    return ChannelSet.of(scenario, channels, conditions), seconds_each


def _training_costs(
    plan: Plan, samples: Mapping[str, ChannelSet[Any]], seconds: float, device: str, send: Send
) -> list[CostItem]:
    step_seconds: dict[object, float] = {}  # networks of one size on one layout are timed once
    items: dict[str, CostItem] = {}
    networks = [model for model in plan.models if model.family.iterative]
    for model in networks:
        send(Progress(f"Timing {model.label}", len(items) / len(networks)))
        sample = samples[model.data]
        if model.view:
            sample = model.view(sample)
        size = (model.family, tuple(model.settings.items()), sample.layouts)
        if size not in step_seconds:
            step_seconds[size] = _time_step(model, sample, device)
        if model.share:
            steps = round(model.share * seconds / step_seconds[size])
        elif model.same_steps_as:
            steps = items[model.same_steps_as].count
        else:
            steps = model.steps or 0
        what = f"train {model.label}"
        items[model.label] = CostItem(what, steps, "steps", steps * step_seconds[size])
    return list(items.values())


def _time_step(planned: ModelPlan, sample: ChannelSet[Any], device: str) -> float:
    """The seconds to draw one batch and to compute its loss and gradients."""
    model = planned.family(sample.scenario, planned.job(Budget()).settings)
    assert isinstance(model, NeuralEstimator)
    for part in model.linear_parts().values():
        part.fit(sample, sample, Budget())
    batch_size = model.settings.batch_size
    timed_size = min(batch_size, _LARGEST_TIMED_BATCH[device])
    rng = np.random.default_rng(0)

    def step() -> None:
        loss = model.loss(model.draw_example(sample, rng, timed_size))
        loss.backward()
        loss.item()  # waits for a GPU

    with model.on_device(device):
        model.network.train()
        step()  # fills the caches
        steps = 0
        started = time.perf_counter()
        while (spent := time.perf_counter() - started) < _TIMING_SECONDS or not steps:
            step()
            steps += 1
    return spent / steps * batch_size / timed_size
