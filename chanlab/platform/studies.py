"""Optuna: a persistent study for each family on each dataset version.

A study to itself means that the sampler and the pruning compare a family's trials only with each
other, so a family that starts slowly is not starved by one that starts fast.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod
from statistics import median
from typing import Any

import optuna
from optuna.distributions import (
    BaseDistribution,
    CategoricalDistribution,
    FloatDistribution,
    IntDistribution,
)
from optuna.trial import FrozenTrial, TrialState

from chanlab.estimators.base import Checkpoint, Family
from chanlab.estimators.space import Choice, IntRange, SearchSpace, Value
from chanlab.platform.cards import Card
from chanlab.platform.datasets import DatasetVersion
from chanlab.platform.locks import shared_lock
from chanlab.platform.workspace import Workspace

FORMAT = 1
_RANDOM_TRIALS = 5  # before the sampler starts to model what it has seen
_INHERITED = 2  # the best settings taken over from the previous dataset version

optuna.logging.set_verbosity(optuna.logging.ERROR)


@dataclass(frozen=True)
class Proposal:
    number: int
    settings: dict[str, Value]
    _trial: optuna.Trial


class Study:
    def __init__(
        self,
        storage: optuna.storages.BaseStorage,
        dataset: DatasetVersion,
        family: Family,
        seed: int,
        max_latency_ms: float | None = None,
        random: bool = False,
    ) -> None:
        self.family = family
        self._space = family.stage_space(dataset.scenario) | family.search_space(dataset.scenario)
        self._first_guess = family(dataset.scenario).settings.model_dump()
        self._max_latency_ms = max_latency_ms
        self._study = optuna.create_study(
            storage=storage,
            study_name=f"{dataset.reference}/{family.name}",
            direction="minimize",
            load_if_exists=True,
        )
        self._study.set_user_attr("format", FORMAT)
        # Offset, or a resumed study would draw its first trials again.
        seed = (seed * 100_003 + len(self._trials())) % 2**32
        self._study.sampler = (
            optuna.samplers.RandomSampler(seed)
            if random
            else optuna.samplers.TPESampler(seed=seed, n_startup_trials=_RANDOM_TRIALS)
        )
        for trial in self._trials(TrialState.RUNNING):  # their driver was killed
            self._run_again(trial)
        if not (random or self.cards() or self.waiting()):
            self._enqueue(self._first_guess)
            for settings in _best_earlier(storage, dataset, family.name):
                self._enqueue(settings, once=True)

    def ask(self, sweep_id: str, seconds: float | None) -> Proposal:
        trial = self._study.ask(_distributions(self.family.name, self._space))
        trial.set_user_attr("sweep", sweep_id)
        trial.set_user_attr("seconds", seconds)
        searched = {name: trial.params[f"{self.family.name}.{name}"] for name in self._space}
        return Proposal(trial.number, self._first_guess | searched, trial)

    def tell(self, proposal: Proposal, curve: Sequence[Checkpoint], card: Card | None) -> None:
        """Record a finished trial, or without a card a pruned one."""
        trial = proposal._trial
        for index, point in enumerate(curve):
            trial.report(point.validation_nmse_db, index)
        if card is None:
            self._study.tell(trial, state=TrialState.PRUNED)
            return
        trial.set_user_attr("card", card.model_dump(mode="json"))
        if self._max_latency_ms is not None:
            trial.set_constraint("latency_ms", card.latency_ms - self._max_latency_ms)
        self._study.tell(trial, card.validation_nmse_db)

    def fail(self, proposal: Proposal, cause: str) -> None:
        proposal._trial.set_user_attr("error", cause)
        self._study.tell(proposal._trial, state=TrialState.FAIL)

    def cards(self) -> list[Card]:
        """The finished trials of every sweep so far, oldest first."""
        return [Card(**trial.user_attrs["card"]) for trial in self._trials(TrialState.COMPLETE)]

    def ended_in(self, sweep_id: str) -> int:
        """How many trials of this sweep came to their own end, good or bad."""
        return sum(
            trial.user_attrs.get("sweep") == sweep_id
            and (trial.state != TrialState.FAIL or "error" in trial.user_attrs)
            for trial in self._trials(TrialState.COMPLETE, TrialState.PRUNED, TrialState.FAIL)
        )

    def waiting(self) -> bool:
        """Whether settings are queued: inherited ones, or those of a trial that was cut short."""
        return bool(self._trials(TrialState.WAITING))

    def exhausted(self) -> bool:
        """Whether every setting has been tried, and trying one again would give the same model."""
        choices = [part for part in self._space.values() if isinstance(part, Choice)]
        if self.family.iterative or len(choices) < len(self._space):
            return False
        tried = self._trials(TrialState.COMPLETE, TrialState.RUNNING)
        return len({str(sorted(t.params.items())) for t in tried}) >= prod(
            len(choice.options) for choice in choices
        )

    def median_curve(self, seconds: float | None) -> list[float]:
        """At each checkpoint, the median score of the finished trials that had about as long."""
        curves = [
            trial.intermediate_values
            for trial in self._trials(TrialState.COMPLETE)
            if _about_equal(trial.user_attrs.get("seconds"), seconds)
        ]
        longest = max(map(len, curves), default=0)
        return [median(curve[i] for curve in curves if i in curve) for i in range(longest)]

    def _trials(self, *states: TrialState) -> list[FrozenTrial]:
        return self._study.get_trials(deepcopy=False, states=states or None)

    def _run_again(self, trial: FrozenTrial) -> None:
        self._study.tell(trial.number, state=TrialState.FAIL)
        asked = trial.system_attrs.get("fixed_params", {}) | trial.params
        settings = {name.partition(".")[2]: value for name, value in asked.items()}
        self._enqueue(self._first_guess | settings)

    def _enqueue(self, settings: dict[str, Any], once: bool = False) -> None:
        params = {
            f"{self.family.name}.{name}": value
            for name, value in settings.items()
            if name in self._space and value in self._space[name]
        }
        self._study.enqueue_trial(params, skip_if_exists=once)


def open_storage(workspace: Workspace) -> optuna.storages.BaseStorage:
    workspace.create_database("optuna", optuna.storages.get_storage)
    with shared_lock(workspace, "optuna"):
        return optuna.storages.get_storage(workspace.database_url("optuna"))


def _best_earlier(
    storage: optuna.storages.BaseStorage, dataset: DatasetVersion, family: str
) -> list[dict[str, Value]]:
    names = set(optuna.get_all_study_names(storage))
    for version in range(dataset.version - 1, 0, -1):
        if (name := f"{dataset.name}@{version}/{family}") in names:
            study = optuna.load_study(study_name=name, storage=storage)
            finished = study.get_trials(deepcopy=False, states=[TrialState.COMPLETE])
            best = sorted(finished, key=lambda trial: trial.values)[:_INHERITED]
            if best:
                return [trial.user_attrs["card"]["settings"] for trial in best]
    return []


def _distributions(family: str, space: SearchSpace) -> dict[str, BaseDistribution]:
    distributions: dict[str, BaseDistribution] = {}
    for name, part in space.items():
        key = f"{family}.{name}"
        if isinstance(part, Choice):
            distributions[key] = CategoricalDistribution(part.options)
        elif isinstance(part, IntRange):
            distributions[key] = IntDistribution(part.low, part.high, log=part.log)
        else:
            distributions[key] = FloatDistribution(part.low, part.high, log=part.log)
    return distributions


def _about_equal(first: float | None, second: float | None) -> bool:
    if first is None or second is None:
        return first == second
    return 2 / 3 <= first / second <= 3 / 2
