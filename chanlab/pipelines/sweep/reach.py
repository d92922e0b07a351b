"""Which networks a sweep has the time to train. The spaces go up to the papers' sizes."""

from collections.abc import Callable
from functools import cache

from chanlab.estimators.base import Family
from chanlab.pipelines.runner.runner import Resources
from chanlab.pipelines.sweep.timetable import FINAL_SHARE
from chanlab.platform.trials import Settings, Space
from chanlab.radio.scenario import AnyScenario

# Generous: this only keeps out what would hardly take a step on the first rung.
_WEIGHTS_PER_CPU_SECOND = 2000  # of the final run
_CPUS_IN_A_GPU = 100
_TIMES_THE_FIRST_GUESS = 2  # which is always within reach


def within_reach(
    family: Family,
    scenario: AnyScenario,
    space: Space,
    seconds: float | None,
    resources: Resources,
) -> Callable[[Settings], bool] | None:
    """A test of settings, for a sweep of so many seconds. None where all are within reach."""
    if seconds is None or not family.iterative or not hasattr(family, "build"):
        return None
    cpus = resources.cpus + _CPUS_IN_A_GPU * resources.gpus
    by_time = _WEIGHTS_PER_CPU_SECOND * FINAL_SHARE * seconds * cpus

    @cache
    def most_weights() -> float:
        return max(by_time, _TIMES_THE_FIRST_GUESS * _weights(family, scenario, space.first_guess))

    return lambda settings: _weights(family, scenario, settings) <= most_weights()


def _weights(family: Family, scenario: AnyScenario, settings: Settings) -> int:
    import torch  # the family has imported it already

    try:
        with torch.device("meta"):  # allocates nothing
            network = family(scenario, settings).build()  # type: ignore[attr-defined]
    except Exception:  # if the settings are at fault, their trial will say so
        return 0
    return sum(weight.numel() for weight in network.parameters())
