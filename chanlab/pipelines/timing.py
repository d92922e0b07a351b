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
    widest = [layout for layout in channels.layouts if layout.covers(channels.conditions).any()][-1]
    channels = channels.through([widest])

    @cache
    def observation(number: int) -> Observation[Any]:
        return channels.draw(np.random.default_rng(number), 1).observation

    times: list[list[float]] = [[] for _ in estimators]
    with threads(1):
        for estimator in estimators:
            estimator.estimate(observation(0))  # fills its caches
        for turn in range(1, _TURNS + 1):
            for estimator, own in zip(estimators, times, strict=True):
                spent = best_of * sum(own)
                while (
                    best_of * len(own) < min(turn, _FEWEST_CALLS) or spent < seconds * turn / _TURNS
                ):
                    seen = observation(len(own) % _TRAJECTORIES)
                    own.append(min(_seconds_for(estimator, seen) for _ in range(best_of)))
                    spent += best_of * own[-1]
    slots = prod(observation(0).values.shape[: widest.leading_axes])
    return [Latency(*(1e3 * np.percentile(own, [50, 99]) / slots).tolist()) for own in times]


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
