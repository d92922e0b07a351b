"""A persistent study for each family, dataset version, search space and state of the code.

Each use of the database is safe to repeat, so a restart of PostgreSQL loses and doubles nothing.
"""

from collections.abc import Callable, Container, Sequence
from contextlib import suppress
from math import inf, prod

import optuna
from optuna.exceptions import UpdateFinishedTrialError
from optuna.storages import BaseStorage
from optuna.trial import TrialState, create_trial

from chanlab.estimators.base import Family
from chanlab.estimators.space import Choice
from chanlab.platform.cards import Card, LatencyLimit
from chanlab.platform.datasets import DatasetVersion
from chanlab.platform.fingerprint import code_digest
from chanlab.platform.locks import with_database
from chanlab.platform.studies.sampling import Sampler
from chanlab.platform.studies.storage import (
    FORMAT,
    of_version_before,
    stored_studies,
    study_name,
    trials_of,
    unprefixed,
)
from chanlab.platform.trials import Settings, Space, Trial

_INHERITED = 2  # the best settings that are taken over from the study before


class Study:
    """The trials of one family. `trials` has them all, oldest first.

    Opening it continues the latest stored study with the same code and space, or starts one.

    Args:
        seed: of the sampler.
        space: the family's own by default.
        limit: the sampler's constraint.
        random: draw settings at random, with no first guess.
        fresh_in: the id of a sweep that starts a new study, which inherits nothing.
        reachable: whether there is the time for a setting. The sampler draws again if not.
        kept_runs: the MLflow runs that exist. A trial whose run a user has deleted is forgotten.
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
        kept_runs: Container[str] | None = None,
    ) -> None:
        self.family = family
        self.space = space or Space.of(family, dataset.scenario)
        self._storage = storage
        self._dataset = dataset
        self._sampler = Sampler(family.name, self.space, seed, limit, random, reachable)
        self._definition = {"code": code_digest(family), "space": repr(self.space)}
        self._study = with_database(lambda: self._open(fresh_in))
        self._study_id = with_database(
            lambda: storage.get_study_id_from_name(self._study.study_name)
        )
        self.trials = with_database(lambda: trials_of(self._study, self.space.first_guess))
        self._related, self._inherited = with_database(self._read_other_studies)
        self._forgotten: list[Trial] = []
        if kept_runs is not None:
            for trial in [*self._related, *self.trials]:
                if trial.run_id and trial.run_id not in kept_runs:
                    self.forget(trial)

    def seeds(self) -> list[Settings]:
        """What to try before the sampler is asked: the first guess, then inherited settings."""
        if self._sampler.random:
            return []
        found = [self.space.first_guess]
        for settings in map(self.space.fitted, self._inherited):
            if settings not in found:
                found.append(settings)
        return found

    def ask(self, sweep_id: str, settings: Settings | None = None) -> Trial:
        """Open a trial of these settings, or else of the sampler's choice."""
        if not settings:
            settings = self._sampler.draw(self.trials, self._related + self._forgotten)
        params = self._sampler.params(settings)
        settings = self.space.first_guess | unprefixed(params)
        number = with_database(lambda: self._storage.get_n_trials(self._study_id))
        trial = Trial(number=number, settings=settings, sweep_id=sweep_id)
        with_database(lambda: self._create(trial))
        self.trials.append(trial)
        return trial

    def tell(self, trial: Trial, error: str | None = None) -> None:
        """Store the trial as it is now. One that is no longer open can never change again."""
        with_database(lambda: self._update(trial, error))

    def forget(self, trial: Trial) -> None:
        """Leave a trial out of all but the sampler's evidence.

        The stored trial stays as it is, since a user can restore a deleted run.
        """
        self.trials = [other for other in self.trials if other is not trial]
        self._related = [other for other in self._related if other is not trial]
        self._forgotten.append(trial)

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
        tried = {
            repr(self._sampler.params(trial.settings))
            for trial in self.trials
            if trial.state != "failed"
        }
        return len(tried) >= prod(len(choice.options) for choice in choices)

    def _open(self, fresh_in: str | None) -> optuna.Study:
        reference = self._dataset.reference
        studies = stored_studies(self._storage, reference, self.family.name)
        matching = list(filter(self._is_same_search, studies))
        if fresh_in:
            matching = [study for study in matching if study.user_attrs.get("fresh_in") == fresh_in]
        if matching:
            study = matching[-1]
        else:
            name = study_name(reference, self.family.name, len(studies) + 1)
            study = optuna.create_study(storage=self._storage, study_name=name)
            study.set_user_attr("fresh_in", fresh_in)
        study.set_user_attr("format", FORMAT)
        study.set_user_attr("definition", self._definition)
        # Format 1 queued trials that were cut short. Asking for one makes it an open trial.
        for _ in study.get_trials(deepcopy=False, states=[TrialState.WAITING]):
            study.ask(self._sampler.distributions())
        return study

    def _is_same_search(self, study: optuna.Study) -> bool:
        if "definition" in study.user_attrs:
            return bool(study.user_attrs["definition"] == self._definition)
        # A study of format 1 has no definition. It goes on if its ranges are still the same.
        if self.space != Space.of(self.family, self._dataset.scenario):
            return False
        ranges = self._sampler.distributions().items()
        trials = study.get_trials(deepcopy=False)
        return all(trial.distributions.items() <= ranges for trial in trials)

    def _read_other_studies(self) -> tuple[list[Trial], list[Settings]]:
        """Their trials that still hold, and the settings that this study inherits."""
        if self._study.user_attrs.get("fresh_in"):
            return [], []
        studies = stored_studies(self._storage, self._dataset.reference, self.family.name)
        others = [study for study in studies if study.study_name != self._study.study_name]
        # Trials of the same code on the same data hold, whatever space they were drawn from.
        related = []
        for study in others:
            definition = study.user_attrs.get("definition", self._definition)
            if definition["code"] == self._definition["code"]:
                related += trials_of(study, self.space.first_guess)
        earlier = others or of_version_before(self._storage, self._dataset, self.family.name)
        return related, _best_settings(earlier)

    def _create(self, trial: Trial) -> None:
        if self._storage.get_n_trials(self._study_id) > trial.number:
            return  # an attempt whose answer was lost has created it
        new = create_trial(
            state=TrialState.RUNNING,
            params=self._sampler.params(trial.settings),
            distributions=self._sampler.distributions(),
            user_attrs={"trial": trial.model_dump(mode="json")},
        )
        self._study.add_trial(new)

    def _update(self, trial: Trial, error: str | None) -> None:
        attributes: dict[str, object] = {"trial": trial.model_dump(mode="json")}
        if trial.state != "open":
            attributes["sweep"] = trial.sweep_id
        if trial.card:
            attributes["card"] = trial.card.model_dump(mode="json")
        if error:
            attributes["error"] = error
        trial_id = self._id_of(trial)
        with suppress(UpdateFinishedTrialError):  # by an attempt whose answer was lost
            for name, value in attributes.items():
                self._storage.set_trial_user_attr(trial_id, name, value)
            if trial.card:
                self._study.tell(trial.number, trial.card.validation_nmse_db)
            elif trial.state == "failed":
                self._study.tell(trial.number, state=TrialState.FAIL)
            elif trial.state == "stopped":
                self._study.tell(trial.number, state=TrialState.PRUNED)

    def _id_of(self, trial: Trial) -> int:
        return self._storage.get_trial_id_from_study_id_trial_number(self._study_id, trial.number)


def _best_settings(studies: Sequence[optuna.Study]) -> list[Settings]:
    """Of the latest study that has results. Trials scored on the whole split come first."""

    def rank(trial: Trial) -> tuple[float, float]:
        return trial.card.validation_nmse_db if trial.card else inf, trial.nmse_db

    for study in reversed(studies):
        if trials := [trial for trial in trials_of(study, {}) if trial.has_result]:
            return [trial.settings for trial in sorted(trials, key=rank)[:_INHERITED]]
    return []
