"""What a sweep is asked for, and which families take part."""

import shlex
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from chanlab.errors import InputError
from chanlab.estimators.base import Family
from chanlab.estimators.families import BASELINES, find_family, installed_families
from chanlab.pipelines.runner.runner import Resources
from chanlab.platform.cards import LatencyLimit
from chanlab.radio.scenario import AnyScenario

DEFAULT_SECONDS = 300.0


@dataclass(frozen=True)
class SweepOptions:
    """The options of `chanlab sweep`. With neither `trials` nor `seconds`, it takes 5 minutes."""

    families: tuple[str, ...] = ()  # names or module:Class paths; none means all that fit
    trials: int | None = None  # settings to try, in all
    seconds: float | None = None  # for the whole command
    trial_seconds: float | None = None  # for one fit; with `seconds`, a network's first rung
    max_latency_ms: float | None = None  # for a slot
    seed: int = 0
    cpus_per_trial: int = 1
    gpus_per_trial: float = 0
    random: bool = False  # plain random search without rungs, to compare the search with
    settings: tuple[str, ...] = ()  # FAMILY.KEY=VALUE, which are not searched
    space_file: str | None = None  # YAML with other ranges
    parallel: int | None = None  # jobs in flight; None is as many as the cluster has room for
    fresh: bool = False  # start new studies
    latency_percentile: int = 50  # what `max_latency_ms` limits: 50 or 99

    @property
    def latency_limit(self) -> LatencyLimit:
        return LatencyLimit.given(self.max_latency_ms, self.latency_percentile)

    @property
    def resources(self) -> Resources:
        return Resources(self.cpus_per_trial, self.gpus_per_trial)

    @property
    def time_limit(self) -> float | None:
        """In seconds. None if the sweep ends by its number of trials alone."""
        if self.seconds:
            return self.seconds
        return None if self.trials else DEFAULT_SECONDS

    def command(self, scenario: str) -> str:
        """The command line that asks for this sweep. Options at their defaults are left out."""
        flags = {
            "--families": ",".join(self.families),
            "--trials": self.trials,
            "--time": f"{self.seconds:g}s" if self.seconds else None,
            "--trial-time": f"{self.trial_seconds:g}s" if self.trial_seconds else None,
            "--max-latency-ms": self.max_latency_ms,
            "--seed": self.seed,
            "--cpus-per-trial": self.cpus_per_trial if self.cpus_per_trial > 1 else None,
            "--gpus-per-trial": self.gpus_per_trial,
            "--space": self.space_file,
            "--parallel": self.parallel,
        }
        words = ["chanlab", "sweep", scenario]
        for flag, value in flags.items():
            if value:
                words += [flag, str(value)]
        for setting in self.settings:
            words += ["--set", setting]
        if self.latency_percentile != 50:
            words += ["--latency-percentile", str(self.latency_percentile)]
        if self.fresh:
            words.append("--fresh")
        return shlex.join(words)


def choose_families(
    scenario: AnyScenario, asked: Sequence[str], say: Callable[[str], None]
) -> list[Family]:
    """The families asked for, or else all, with the baselines. The quick ones come first.

    Raises InputError if one that was asked for cannot handle the scenario, or if none can.
    """
    chosen = {family.name: family for family in map(find_family, asked)}
    for family in chosen.values():
        family(scenario)  # raises if it cannot handle the scenario
    refusals = []
    for name in BASELINES if asked else installed_families():
        family = find_family(name)
        if not (reason := family.why_not(scenario)):
            chosen.setdefault(name, family)
        elif isinstance(scenario, family.scenario_type):
            refusals.append(f"{name} cannot handle {scenario.name}: {reason}")
    if not chosen:
        raise InputError(refusals[0] if refusals else f"no family can handle {scenario.name}")
    for refusal in refusals:
        say(refusal)
    return sorted(
        chosen.values(), key=lambda family: (family.name not in BASELINES, family.iterative)
    )
