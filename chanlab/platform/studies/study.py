"""A persistent study for each family, dataset version, search space and state of the code.

The first is named NAME@VERSION/FAMILY, and later ones end in /2, /3 and so on. The sampler is not
given the stored study, but a copy in memory. So it sees today's latency limit on every trial, and
also those trials of the family's other studies that fit.
"""

from collections.abc import Callable, Sequence
from math import inf, prod
from typing import Any

import optuna
from optuna.distributions import (
    BaseDistribution,
    CategoricalDistribution,
    FloatDistribution,
    IntDistribution,
)
from optuna.storages import BaseStorage
from optuna.trial import FrozenTrial, TrialState, create_trial

from chanlab.estimators.base import Family
from chanlab.estimators.space import Choice, IntRange
from chanlab.platform.cards import Card, LatencyLimit
from chanlab.platform.datasets import DatasetVersion
from chanlab.platform.fingerprint import code_digest
from chanlab.platform.studies.storage import (
    FORMAT,
    of_version_before,
    stored_studies,
    study_name,
    trials_of,
    unprefixed,
)
from chanlab.platform.trials import Settings, Space, Trial, shortfalls_db

_RANDOM_TRIALS = 5  # before the sampler starts to model what it has seen
_INHERITED = 2  # the best settings that are taken over from the study before
_DRAWS = 40  # to find a setting that is new and within reach


class Study:
    """The trials of one family. `trials` has them all, oldest first.

    Args:
        seed: of the sampler.
        space: the family's own by default.
        limit: the sampler's constraint.
        random: draw settings at random, with no first guess.
        fresh_in: the id of a sweep that starts a new study, which inherits nothing.
        reachable: whether there is the time for a setting. The sampler draws again if not.
    """

    def __init__(
        self,
        storage: BaseStorage,
        dataset: DatasetVersion,
        family: Family,
        seed: int,
        *,
        space: Space | None = None,
        limit: LatencyLimit = LatencyLimit(),  # noqa: B008 (frozen)
        random: bool = False,
        fresh_in: str | None = None,
        reachable: Callable[[Settings], bool] | None = None,
    ) -> None:
        own_space = Space.of(family, dataset.scenario)
        self.family = family
        self.space = space or own_space
        self._storage = storage
        self._seed = seed
        self._limit = limit
        self._random = random
        self._reachable = reachable or (lambda settings: True)
        self._distributions = _distributions(family.name, self.space)

        code = code_digest(family)
        definition = {"code": code, "space": repr(self.space)}
        studies = stored_studies(storage, dataset.reference, family.name)
        matching = [
            study
            for study in studies
            if study.user_attrs.get("definition") == definition
            or (self.space == own_space and self._can_adopt(study))
            if fresh_in in (None, study.user_attrs.get("fresh_in"))
        ]
        if matching:
            self._study = matching[-1]
        else:
            name = study_name(dataset.reference, family.name, len(studies) + 1)
            self._study = optuna.create_study(storage=storage, study_name=name)
            self._study.set_user_attr("fresh_in", fresh_in)
        self._study.set_user_attr("format", FORMAT)
        self._study.set_user_attr("definition", definition)
        self._study_id = storage.get_study_id_from_name(self._study.study_name)
        for _ in self._study.get_trials(deepcopy=False, states=[TrialState.WAITING]):
            self._study.ask(self._distributions)  # from here on, it is one that was cut short
        self.trials = trials_of(self._study, self.space.first_guess)

        others = [study for study in studies if study is not self._study]
        earlier = others or of_version_before(storage, dataset, family.name)
        if self._study.user_attrs.get("fresh_in"):
            others = earlier = []
        # Trials of the same code on the same data hold, whatever space they were drawn from.
        self._related = [
            trial
            for study in others
            if study.user_attrs.get("definition", definition)["code"] == code
            for trial in trials_of(study, self.space.first_guess)
        ]
        self._inherited = _best_settings(earlier)

    def seeds(self) -> list[Settings]:
        """What to try before the sampler is asked: the first guess, then inherited settings."""
        if self._random:
            return []
        found = [self.space.first_guess]
        for settings in map(self.space.fitted, self._inherited):
            if settings not in found:
                found.append(settings)
        return found

    def ask(self, sweep_id: str, settings: Settings | None = None) -> Trial:
        """Open a trial of these settings, or else of the sampler's choice."""
        self._study.enqueue_trial(self._params(settings or self._sample()))
        asked = self._study.ask(self._distributions)
        trial = Trial(
            number=asked.number,
            settings=self.space.first_guess | unprefixed(asked.params),
            sweep_id=sweep_id,
        )
        self.trials.append(trial)
        return trial

    def tell(self, trial: Trial, error: str | None = None) -> None:
        """Store the trial as it is now. One that is no longer open can never change again."""
        trial_id = self._storage.get_trial_id_from_study_id_trial_number(
            self._study_id, trial.number
        )
        attributes: dict[str, Any] = {"trial": trial.model_dump(mode="json")}
        if trial.state != "open":
            attributes["sweep"] = trial.sweep_id
        if trial.card:
            attributes["card"] = trial.card.model_dump(mode="json")
        if error:
            attributes["error"] = error
        for name, value in attributes.items():
            self._storage.set_trial_user_attr(trial_id, name, value)
        if trial.card:
            self._study.tell(trial.number, trial.card.validation_nmse_db)
        elif trial.state != "open":
            state = TrialState.FAIL if trial.state == "failed" else TrialState.PRUNED
            self._study.tell(trial.number, state=state)

    def cards(self) -> list[Card]:
        """Of the complete trials, with those that the same code had in other search spaces."""
        return [trial.card for trial in [*self._related, *self.trials] if trial.card]

    def waiting(self) -> bool:
        """Whether an open trial has no result yet: it is running, or was cut short."""
        return any(trial.state == "open" and not trial.has_result for trial in self.trials)

    def exhausted(self) -> bool:
        """Whether every setting has been tried, and trying one again would give the same model."""
        choices = [part for part in self.space.ranges.values() if isinstance(part, Choice)]
        if self.family.iterative or len(choices) < len(self.space.ranges):
            return False
        tried = {repr(self._params(t.settings)) for t in self.trials if t.state != "failed"}
        return len(tried) >= prod(len(choice.options) for choice in choices)

    def _can_adopt(self, study: optuna.Study) -> bool:
        """A study of format 1 has no definition. It goes on if its ranges are still the same."""
        return "definition" not in study.user_attrs and all(
            trial.distributions.items() <= self._distributions.items()
            for trial in study.get_trials(deepcopy=False)
        )

    def _sample(self) -> Settings:
        # Offset, or each copy would draw the same settings.
        seed = (self._seed * 100_003 + len(self._related) + len(self.trials)) % 2**32
        at_random = optuna.samplers.RandomSampler(seed)
        tpe = optuna.samplers.TPESampler(seed=seed, n_startup_trials=_RANDOM_TRIALS)
        copy = optuna.create_study(sampler=at_random if self._random else tpe)
        known = [
            trial
            for trial in [*self._related, *self.trials]
            if self.space.fitted(trial.settings) == trial.settings
        ]
        known = [trial for trial in known if trial.has_result or trial.state != "open"]
        copy.add_trials(map(self._as_evidence, known, shortfalls_db(known)))
        tried = [trial.settings for trial in self.trials]
        for _ in range(_DRAWS):
            settings = self.space.first_guess | unprefixed(copy.ask(self._distributions).params)
            if settings in tried:
                copy.sampler = at_random
            elif self._reachable(settings):
                break
        return settings

    def _as_evidence(self, trial: Trial, value: float | None) -> FrozenTrial:
        """TPE ranks a trial without a value last."""
        constraints = {}
        if self._limit.max_ms < inf:
            constraints["latency_ms"] = self._limit.of(trial) - self._limit.max_ms
        return create_trial(
            state=TrialState.PRUNED if value is None else TrialState.COMPLETE,
            value=value,
            params=self._params(trial.settings),
            distributions=self._distributions,
            constraints=constraints,
        )

    def _params(self, settings: Settings) -> Settings:
        return {f"{self.family.name}.{name}": settings[name] for name in self.space.ranges}


def _best_settings(studies: Sequence[optuna.Study]) -> list[Settings]:
    """Of the latest study that has results."""
    for study in reversed(studies):
        if trials := [trial for trial in trials_of(study, {}) if trial.has_result]:
            trials.sort(key=lambda t: (t.card.validation_nmse_db if t.card else inf, t.nmse_db))
            return [trial.settings for trial in trials[:_INHERITED]]
    return []


def _distributions(family: str, space: Space) -> dict[str, BaseDistribution]:
    distributions: dict[str, BaseDistribution] = {}
    for name, part in space.ranges.items():
        key = f"{family}.{name}"
        if isinstance(part, Choice):
            distributions[key] = CategoricalDistribution(part.options)
        elif isinstance(part, IntRange):
            distributions[key] = IntDistribution(part.low, part.high, log=part.log)
        else:
            distributions[key] = FloatDistribution(part.low, part.high, log=part.log)
    return distributions
