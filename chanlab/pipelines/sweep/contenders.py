"""Which families have something to gain from more trials."""

from collections.abc import Sequence
from math import inf, log10

from chanlab.estimators.families import BASELINES
from chanlab.pipelines.runner.finals import WITHIN_REACH
from chanlab.pipelines.sweep.halving import is_quick_enough, outlook_db
from chanlab.platform.cards import LatencyLimit
from chanlab.platform.studies import Study

CONTENDING_DB = 1.0  # behind the best trial
_CONTENDING_NETWORKS = 2  # however far behind they are
# A family that is fitted in one go is settled after so many trials in a row without a gain.
_PATIENCE = 3
_LEADERS_PATIENCE = 8
_GAIN_DB = 0.02


def contenders(studies: Sequence[Study], limit: LatencyLimit) -> list[Study]:
    """The families that share the search's time, best first.

    They are those within 1 dB of the best trial, the two best networks and the best family that
    is no baseline. Of these, one that is fitted in one go drops out when its trials stop gaining.
    """
    outlooks_db = {study: _family_outlook_db(study, limit) for study in studies}
    best_first = [study for study in studies if outlooks_db[study] < inf]
    best_first.sort(key=lambda study: outlooks_db[study])
    networks = [study for study in best_first if study.family.iterative]
    no_baselines = [study for study in best_first if study.family.name not in BASELINES]
    favoured = networks[:_CONTENDING_NETWORKS] + no_baselines[:1]
    best_db = _best_score_db(studies, limit)

    found = []
    for study in best_first:
        is_close = outlooks_db[study] <= best_db + CONTENDING_DB
        patience = _LEADERS_PATIENCE if outlooks_db[study] <= best_db else _PATIENCE
        is_settled = not study.family.iterative and _trials_since_gain(study, limit) >= patience
        if (is_close or study in favoured) and not is_settled:
            found.append(study)
    return found


def best_of_the_rest(studies: Sequence[Study], limit: LatencyLimit) -> Study | None:
    """Who uses the time when no family contends: the best, and a baseline only as a last resort."""

    def rank(study: Study) -> tuple[bool, bool, float]:
        family_db = _family_outlook_db(study, limit)
        return family_db == inf, study.family.name in BASELINES, family_db

    return min(studies, key=rank, default=None)


def _family_outlook_db(study: Study, limit: LatencyLimit) -> float:
    """The outlook of its best trial, of those that other settings may make quick enough."""
    candidates = [
        trial for trial in study.trials if trial.has_result and limit.allows(trial, WITHIN_REACH)
    ]
    if not candidates:
        return inf
    return outlook_db(min(candidates, key=lambda trial: trial.nmse_db))


def _best_score_db(studies: Sequence[Study], limit: LatencyLimit) -> float:
    scores_db = [
        trial.nmse_db
        for study in studies
        for trial in study.trials
        if trial.has_result and is_quick_enough(trial, limit)
    ]
    return min(scores_db, default=inf)


def _trials_since_gain(study: Study, limit: LatencyLimit) -> int:
    cards = [trial.card for trial in study.trials if trial.card]
    if any(map(limit.allows, cards)):
        history_db = [card.validation_nmse_db if limit.allows(card) else inf for card in cards]
    else:  # until a trial is quick enough, to be quicker is the gain
        history_db = [10 * log10(limit.of(card)) for card in cards]
    best_db = min(history_db, default=inf)
    for count, value_db in enumerate(history_db, 1):
        if value_db <= best_db + _GAIN_DB:
            return len(history_db) - count
    return 0
