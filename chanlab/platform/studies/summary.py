"""What the report shows of a study: its trials, and which settings mattered."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from math import isclose

import optuna
from optuna.importance import PedAnovaImportanceEvaluator, get_param_importances
from optuna.storages import BaseStorage
from optuna.trial import create_trial

from chanlab.platform.datasets import DatasetVersion
from chanlab.platform.locks import with_database
from chanlab.platform.studies.storage import open_storage, stored_studies, trials_of, unprefixed
from chanlab.platform.trials import Trial
from chanlab.platform.workspace import Workspace

_FEWEST_FOR_IMPORTANCE = 8
_EQUAL_WORK_TOLERANCE = 0.3  # first rungs of different sweeps compare if they differ by less
_GOOD_SHARE = 0.25  # a setting is important if it tells this best share of trials from the rest


@dataclass(frozen=True)
class Summary:
    """A family's latest study, for the report."""

    family: str
    trials: list[Trial]
    importance: dict[str, float]  # of each setting; they add up to 1. Empty if trials are too few
    compared: int  # how many trials that rests on


def summarise(workspace: Workspace, dataset: DatasetVersion, names: Iterable[str]) -> list[Summary]:
    """One for each of the named families that has a study on this dataset version."""
    storage = open_storage(workspace)
    summaries = [with_database(partial(_summary, storage, dataset, family)) for family in names]
    return [summary for summary in summaries if summary]


def _summary(storage: BaseStorage, dataset: DatasetVersion, family: str) -> Summary | None:
    studies = stored_studies(storage, dataset.reference, family)
    if not studies:
        return None
    trials = trials_of(studies[-1], {})
    importance, compared = _importance(studies[-1], trials)
    return Summary(family, trials, importance, compared)


def _importance(study: optuna.Study, trials: Sequence[Trial]) -> tuple[dict[str, float], int]:
    """PED-ANOVA on scores at equal work: those of the first rung, or else of whole trials."""
    first_rungs = {t.number: t.rungs[0] for t in trials if t.rungs and not t.continues}
    scores = {t.number: t.card.validation_nmse_db for t in trials if t.card}
    if first_rungs:
        seconds = list(first_rungs.values())[-1].seconds
        scores = {
            number: rung.nmse_db
            for number, rung in first_rungs.items()
            if isclose(rung.seconds, seconds, rel_tol=_EQUAL_WORK_TOLERANCE)
        }
    copy = optuna.create_study()
    for stored in study.get_trials(deepcopy=False):
        if stored.number in scores and len(stored.params) > 1:
            value = scores[stored.number]
            copy.add_trial(
                create_trial(value=value, params=stored.params, distributions=stored.distributions)
            )
    if len(copy.trials) < _FEWEST_FOR_IMPORTANCE or len(set(scores.values())) < 2:
        return {}, 0
    evaluator = PedAnovaImportanceEvaluator(target_quantile=_GOOD_SHARE)
    return unprefixed(get_param_importances(copy, evaluator=evaluator)), len(copy.trials)
