"""After the search: the best networks train on to the end, and the others are scored."""

from collections.abc import Container, Sequence
from math import inf
from typing import NamedTuple

from chanlab.pipelines.sweep.contenders import CONTENDING_DB
from chanlab.pipelines.sweep.halving import is_quick_enough, outlook_db, ranked
from chanlab.pipelines.sweep.timetable import GRACE_SHARE, SCORING_SHARE, Timetable
from chanlab.pipelines.sweep.turns import JobKind, Turn
from chanlab.platform.cards import LatencyLimit
from chanlab.platform.studies import Study
from chanlab.platform.trials import Trial, shortfalls_db

_OTHER_NETWORKS_SHARE = 1 / 12  # of the time, for scoring all networks that get no final run
_SCORING_MARGIN = 1.5  # the time of scoring is known only from a sample
# Fewer steps show how a setting starts, and say little about where it will end.
_TELLING_STEPS = 100


class Finalist(NamedTuple):
    """A trial that may get a final run."""

    study: Study
    trial: Trial
    place: int  # in its family, from 0


class FinalRuns:
    """Hands out the networks' last jobs. There is one finalist for each of the `workers`."""

    def __init__(
        self, networks: Sequence[Study], limit: LatencyLimit, timetable: Timetable, workers: int
    ) -> None:
        self.waiting = _finalists(networks, limit)[:workers]
        self._networks = networks
        self._limit = limit
        self._timetable = timetable
        self._workers = workers

    def next_run(self) -> Turn | None:
        """The next finalist trains for all the time that its scoring will leave."""
        timetable = self._timetable
        while self.waiting:
            study, trial, _ = self.waiting.pop(0)
            scoring = trial.scoring_seconds
            while scoring > timetable.scoring_seconds():
                scoring /= 2  # as on every second trajectory
            training = timetable.remaining() - scoring
            if training >= timetable.rungs[0]:
                allowed = max(_SCORING_MARGIN * scoring, timetable.scoring_seconds(GRACE_SHARE))
                return Turn(study, JobKind.FINAL, training, allowed, trial)
        return None

    def next_score(self, running: Container[Study]) -> Turn | None:
        """The best trial of a network that has no final run is scored as it stands."""
        share = min(_OTHER_NETWORKS_SHARE * self._workers / len(self._networks), SCORING_SHARE)
        scoring = self._timetable.scoring_seconds(share)
        for study in self._networks:
            if study in running or any(study is finalist.study for finalist in self.waiting):
                continue
            essential = not any(trial.card for trial in study.trials)
            if not essential and self._timetable.remaining() == 0:
                continue
            trials = [t for t in ranked(study.trials, self._limit) if t.state != "stopped"]
            if trials and trials[0].state == "open":
                return Turn(study, JobKind.SCORE, None, scoring, trials[0], essential=essential)
        return None


def _finalists(networks: Sequence[Study], limit: LatencyLimit) -> list[Finalist]:
    """In order: final runs that were cut short, the leader, each other family's best, runners-up.

    A family's best may be complete, from an earlier sweep. It is continued all the same.
    """
    entries = [
        Finalist(study, trial, place)
        for study in networks
        for place, trial in enumerate(_most_promising_first(study, limit))
        if place == 0 or trial.state == "open"
    ]
    best_db = min((entry.trial.nmse_db for entry in entries if entry.place == 0), default=inf)

    def rank(entry: Finalist) -> tuple[bool, int, bool, float]:
        was_cut_short = entry.trial.in_final and entry.trial.state == "open"
        is_leader = entry.trial.nmse_db <= best_db
        return not was_cut_short, entry.place, not is_leader, outlook_db(entry.trial)

    return sorted(entries, key=rank)


def _most_promising_first(study: Study, limit: LatencyLimit) -> list[Trial]:
    """The trials that can be continued: those on the best one's rung by outlook, then by score.

    A leader that has had only a few steps yields to the first guess, unless that is far behind.
    """
    trials = [
        trial
        for trial in ranked(study.trials, limit)
        if trial.rungs and trial.state != "stopped" and is_quick_enough(trial, limit)
    ]
    if not trials:
        return []
    peers = [trial for trial in trials if trial.rungs[-1].seconds == trials[0].rungs[-1].seconds]
    trials = sorted(peers, key=outlook_db) + [trial for trial in trials if trial not in peers]

    first_guess = study.trials[0]
    is_early = (trials[0].steps or inf) < _TELLING_STEPS
    if is_early and first_guess in trials:
        shortfall_db = shortfalls_db(study.trials)[0] or 0.0
        if shortfall_db < CONTENDING_DB:
            trials.remove(first_guess)
            trials.insert(0, first_guess)
    return trials
