"""How long models take for a slot, on one thread."""

import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from math import prod
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from chanlab.estimators.base import AnyEstimator
from chanlab.radio.channel_set import ChannelSet
from chanlab.radio.observation import Observation

_TRAJECTORIES = 100  # several, since some families work harder on some channels
_TURNS = 5
_FEWEST_CALLS = 3


@dataclass(frozen=True)
class Latency:
    """Per slot. With fewer than 100 calls, the 99th percentile is close to the slowest."""

    latency_ms: float  # the median
    latency_p99_ms: float


def time_in_turns(
    estimators: Sequence[AnyEstimator], channels: ChannelSet[Any], seconds: float, best_of: int = 1
) -> list[Latency]:
    """Time one trajectory at a time on the widest layout, for `seconds` with each model.

    The models take turns, so a host that is busy for a moment slows them all. Beside other
    work, `best_of` calls on each trajectory keep that work out of the 99th percentile.
    """
    in_use = [layout for layout in channels.layouts if layout.covers(channels.conditions).any()]
    widest = in_use[-1]
    channels = channels.through([widest])

    @cache
    def observation(number: int) -> Observation[Any]:
        return channels.draw(np.random.default_rng(number), 1).observation

    def take_turn(estimator: AnyEstimator, own: list[float], turn: int) -> None:
        """Add to a model's times until it has had its share of the calls and of the seconds."""
        fewest_calls = min(turn, _FEWEST_CALLS)
        spent = best_of * sum(own)
        while best_of * len(own) < fewest_calls or spent < seconds * turn / _TURNS:
            seen = observation(len(own) % _TRAJECTORIES)
            own.append(min(_seconds_for(estimator, seen) for _ in range(best_of)))
            spent += best_of * own[-1]

    times: list[list[float]] = [[] for _ in estimators]  # seconds for a trajectory, by model
    with threads(1):
        for estimator in estimators:
            estimator.estimate(observation(0))  # fills its caches
        for turn in range(1, _TURNS + 1):
            for estimator, own in zip(estimators, times, strict=True):
                take_turn(estimator, own, turn)
    slots = prod(observation(0).values.shape[: widest.leading_axes])
    return [_latency(own, slots) for own in times]


def _latency(trajectory_seconds: Sequence[float], slots: int) -> Latency:
    median_ms, p99_ms = 1e3 * np.percentile(trajectory_seconds, [50, 99]) / slots
    return Latency(float(median_ms), float(p99_ms))


def _seconds_for(estimator: AnyEstimator, observation: Observation[Any]) -> float:
    started = time.perf_counter()
    estimator.estimate(observation)
    return time.perf_counter() - started


@contextmanager
def threads(count: int) -> Iterator[None]:
    """Give BLAS and torch so many threads."""
    torch = sys.modules.get("torch")  # linear families never import it
    before = torch.get_num_threads() if torch else count
    with threadpool_limits(count):
        if torch:
            torch.set_num_threads(count)
        try:
            yield
        finally:
            if torch:
                torch.set_num_threads(before)
