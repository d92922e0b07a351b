"""Whose turn it is, and for how long. The rules are in `halving`; this adds the clock."""

import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from math import inf

from chanlab.estimators.families import BASELINES
from chanlab.pipelines.sweep import halving
from chanlab.pipelines.sweep.options import SweepOptions
from chanlab.pipelines.trial import SCORING_SECONDS
from chanlab.platform.studies import Study
from chanlab.platform.trials import Settings, Trial

_FAILURES_IN_A_ROW = 3
_SHORTEST_FIT_SECONDS = 3.0
_SHORTEST_SCORING_SECONDS = 3.0
# Shares of the sweep's time.
_WHOLE_FIT_SHARE = 1 / 5  # for a fit that has no rungs
_SCORING_SHARE = 1 / 6  # for scoring a model that may become the champion
_OTHER_NETWORKS_SHARE = 1 / 12  # for scoring all the networks that get no final run
_GRACE_SHARE = 0.03  # by which a job may be late before it is given up
_FINAL_GRACE_SHARE = 0.25  # the same for a final run, where far more would be lost


class Stage(Enum):
    WHOLE = auto()  # fit in one go, and score
    RUNG = auto()  # train up to a rung, and score on the validation sample
    FINAL = auto()  # train on until the sweep ends, and score
    SCORE = auto()  # score the model as its last rung left it


@dataclass(frozen=True)
class Turn:
    study: Study
    stage: Stage
    seconds: float | None = None  # for fitting: in all on a rung, from now on in a final run
    scoring_seconds: float | None = None
    trial: Trial | None = None  # None asks the study for a new one
    settings: Settings | None = None  # of a new trial; None leaves them to the sampler
    essential: bool = False  # a family's first result, which may overrun the deadline


@dataclass(frozen=True)
class Workers:
    """How many jobs may run at once."""

    total: int
    networks: int  # fewer, if they need GPUs
    finals: int  # fewer still, if some of the workers are yet to join


class Schedule:
    """Hands out turns until the time or the trials are used up.

    Args:
        seconds: from now until the last job should end; None if only trials are counted.
        values: the channel values in a trajectory.
    """

    def __init__(
        self,
        studies: Sequence[Study],
        options: SweepOptions,
        workers: Workers,
        sweep_id: str,
        seconds: float | None,
        values: int,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self.running: dict[str, Turn] = {}  # by run id
        self._studies = studies
        self._networks = [study for study in studies if study.family.iterative]
        self._options = options
        self._limit = options.latency_limit
        self._workers = workers
        self._clock = clock
        self._duration = inf if seconds is None else max(seconds, 1e-3)
        self._deadline = clock() + self._duration

        self.rungs: list[float] = []  # none where networks are fitted in one go
        self._search_end = self._deadline
        if self._networks and seconds is not None and not options.random:
            search = (1 - halving.FINAL_SHARE) * self._duration
            self.rungs = halving.rung_seconds(
                search, workers.networks, values, options.trial_seconds
            )
            interrupted = [t for s in studies for t in s.trials if t.in_final and t.state == "open"]
            self._search_end = clock() + (0 if interrupted else search)
        self._finalists: list[tuple[Study, Trial]] | None = None  # until the search has ended

        self._untried = [s for s in studies if not any(self._counts(s, t) for t in s.trials)]
        self._queued = {study: self._first_turns(study) for study in studies}
        self.ended = sum(
            trial.sweep_id == sweep_id and (trial.has_result or trial.state != "open")
            for study in studies
            for trial in study.trials
            if not trial.continues
        )
        self._started = self.ended
        self._total = max(options.trials or inf, self.ended + len(self._untried))
        self._spent: dict[Study, float] = defaultdict(float)
        self._last_seconds: dict[Study, float] = defaultdict(float)
        self._failures: Counter[Study] = Counter()

    @property
    def progress(self) -> float:
        by_time = 0.0 if self._duration == inf else 1 - self._remaining() / self._duration
        return by_time if self.rungs else max(by_time, self.ended / self._total)

    def next(self) -> Turn | None:
        """What a free worker should do now, if anything."""
        if len(self.running) >= self._workers.total:
            return None
        free = list(self._studies)
        if len(self._running_networks()) >= self._workers.networks:
            free = [study for study in free if not study.family.iterative]
        for study in self._untried:
            if study in free:
                self._untried.remove(study)
                return replace(self._new_trial(study), essential=True)
        if self._finalists is None:
            if turn := self._promotion(free) or self._new_setting(free):
                return turn
            self._choose_finalists()
        return self._closing() or self._new_setting(free)

    def record(self, run_id: str, seconds: float, failed: bool, was_new: bool) -> None:
        """A job has ended after so long. `was_new` if it was its trial's first."""
        study = self.running.pop(run_id).study
        self._spent[study] += seconds
        self._failures[study] = self._failures[study] + 1 if failed else 0
        if was_new:
            self.ended += 1
            self._last_seconds[study] = seconds

    def overdue(self) -> list[str]:
        """The jobs that should be given up."""
        late = []
        for run_id, turn in self.running.items():
            due = self._deadline + _GRACE_SHARE * self._duration
            if turn.stage is Stage.RUNG:  # the final runs wait for it
                due = min(due, self._search_end + _GRACE_SHARE * self._duration + 2 * self.rungs[0])
            elif turn.stage is Stage.FINAL:
                due = self._deadline + _FINAL_GRACE_SHARE * self._duration + _SHORTEST_FIT_SECONDS
            if self._clock() > due and not turn.essential:
                late.append(run_id)
        return late

    # The search.

    def _promotion(self, free: Sequence[Study]) -> Turn | None:
        """First guesses go on first, and then the best trials of the contenders, best first."""
        for study, (trial, seconds) in self._earned():
            waits = trial.state == "open" and trial.run_id not in self.running
            ends = self._clock() + seconds - trial.rungs[-1].seconds
            if waits and study in free and ends < self._search_end:
                return Turn(study, Stage.RUNG, seconds, trial=trial)
        return None

    def _earned(self) -> Iterator[tuple[Study, tuple[Trial, float]]]:
        for study in self._networks:
            for promotion in halving.first_promotion(study.trials, self.rungs, self._limit):
                yield study, promotion
        for study in halving.contenders(self._studies, self._limit):
            closing = self._started >= self._total or not self._can_start(study)
            running = self.running.keys()
            for promotion in halving.promotions(
                study.trials, self.rungs, self._limit, closing, running
            ):
                yield study, promotion

    def _new_setting(self, free: Sequence[Study]) -> Turn | None:
        """For the contender that has had the least time, after trials that were cut short."""
        if self._started >= self._total:
            return None
        wanted = list(self._studies)
        if not self._options.random:
            wanted = [study for study in self._studies if self._is_owed_a_trial(study)]
            wanted += halving.contenders(self._studies, self._limit)
        wanted = [study for study in wanted if self._can_start(study)]
        if not wanted and not self.rungs:
            wanted = self._best_other()
        study = min((study for study in wanted if study in free), key=self._load, default=None)
        return self._new_trial(study) if study else None

    def _is_owed_a_trial(self, study: Study) -> bool:
        """One was cut short, or all so far have failed, which says little of other settings."""
        cut_short = any(turn.trial for turn in self._queued[study])
        return cut_short or {trial.state for trial in study.trials} == {"failed"}

    def _best_other(self) -> list[Study]:
        """Where no family gains and nothing else would use the time, the best one goes on."""

        def order(study: Study) -> tuple[bool, bool, float]:
            outlook_db = halving.family_outlook_db(study, self._limit)
            return outlook_db == inf, study.family.name in BASELINES, outlook_db

        return sorted(filter(self._can_start, self._studies), key=order)[:1]

    def _load(self, study: Study) -> tuple[bool, float]:
        running = sum(turn.study is study for turn in self.running.values())
        return not self._queued[study], self._spent[study] + running * self._last_seconds[study]

    def _can_start(self, study: Study) -> bool:
        end = self._deadline
        if self._has_rungs(study):
            if self._finalists is not None:
                return False
            end = self._search_end - self.rungs[-1]  # a later trial could not reach the top
        elif self.rungs and self._finalists is None:
            end = self._search_end
        in_time = self._clock() + self._last_seconds[study] < end
        has_settings = bool(self._queued[study]) or not study.exhausted()
        return in_time and has_settings and self._failures[study] < _FAILURES_IN_A_ROW

    def _new_trial(self, study: Study) -> Turn:
        self._started += 1
        turn = self._queued[study].pop(0) if self._queued[study] else Turn(study, Stage.WHOLE)
        if self._has_rungs(study):
            return replace(turn, stage=Stage.RUNG, seconds=self.rungs[0])
        seconds = self._options.trial_seconds
        if self._duration < inf:
            seconds = seconds or max(_WHOLE_FIT_SHARE * self._duration, _SHORTEST_FIT_SECONDS)
            seconds = min(seconds, max(self._remaining(), _SHORTEST_FIT_SECONDS))
        return replace(turn, seconds=seconds, scoring_seconds=self._scoring(_SCORING_SHARE))

    def _first_turns(self, study: Study) -> list[Turn]:
        """Trials that were cut short, seeds that have not been tried, and second chances."""
        cut_short = [t for t in study.trials if t.state == "open" and not self._counts(study, t)]
        tried = [t.settings for t in study.trials if self._counts(study, t) or t in cut_short]
        wanted = [settings for settings in study.seeds() if settings not in tried]
        wanted += [t.settings for t in halving.passed_over(study.trials, self.rungs, self._limit)]
        turns = [Turn(study, Stage.WHOLE, trial=trial) for trial in cut_short]
        return turns + [Turn(study, Stage.WHOLE, settings=settings) for settings in wanted]

    def _counts(self, study: Study, trial: Trial) -> bool:
        """Whether a trial has the kind of result that this sweep compares."""
        return trial.has_result and bool(trial.rungs if self._has_rungs(study) else trial.card)

    def _has_rungs(self, study: Study) -> bool:
        return bool(self.rungs) and study.family.iterative

    # The final runs.

    def _choose_finalists(self) -> None:
        """Once the search has nothing more for the networks, and their last jobs have ended."""
        waiting = [study for study in self._untried if study.family.iterative]
        if self.rungs and not waiting and not self._running_networks():
            entries = halving.finalists(self._networks, self._limit)
            self._finalists = entries[: self._workers.finals]
            if not self._finalists:
                self.rungs = []  # no network can use the time, so the other families get it
                self._studies = [study for study in self._studies if study not in self._networks]

    def _closing(self) -> Turn | None:
        """The leader's final run starts at once, unless it would hold up the others' scores."""
        if self._finalists is None:
            return None
        has_room = len(self._running_networks()) < self._workers.networks
        in_final = any(turn.stage is Stage.FINAL for turn in self.running.values())
        turn = None
        if has_room and not in_final and self._workers.finals > 1:
            turn = self._final_run()
        if has_room:
            turn = turn or self._score_of_another()
        if in_final:
            turn = turn or self._trial_of_leading_fit()
        if has_room:
            turn = turn or self._final_run() or self._score_of_another()
        return turn

    def _final_run(self) -> Turn | None:
        while self._finalists:
            study, trial = self._finalists.pop(0)
            scoring = trial.scoring_seconds
            while scoring > self._scoring(_SCORING_SHARE):
                scoring /= 2  # as on every second trajectory
            seconds = self._remaining() - scoring
            if seconds >= self.rungs[0]:
                allowed = max(1.5 * scoring, self._scoring(_GRACE_SHARE))
                return Turn(study, Stage.FINAL, seconds, allowed, trial)
        return None

    def _score_of_another(self) -> Turn | None:
        """The best trial of a network that has no final run is scored as it stands."""
        busy = [study for study, _ in self._finalists or []] + self._running_networks()
        for study in self._networks:
            best = halving.ranked([t for t in study.trials if t.state != "stopped"], self._limit)
            essential = not any(trial.card for trial in study.trials)
            wanted = study not in busy and (essential or self._remaining() > 0)
            if wanted and best and best[0].state == "open":
                share = _OTHER_NETWORKS_SHARE * self._workers.networks / len(self._networks)
                scoring = self._scoring(min(share, _SCORING_SHARE))
                return Turn(study, Stage.SCORE, None, scoring, best[0], essential=essential)
        return None

    def _trial_of_leading_fit(self) -> Turn | None:
        """A family that beats the networks keeps a worker for as long as it gains."""
        study = halving.leading_fit(self._studies, self._limit)
        if study is None or any(turn.study is study for turn in self.running.values()):
            return None
        if self._started < self._total and self._can_start(study):
            return self._new_trial(study)
        return None

    def _running_networks(self) -> list[Study]:
        return [turn.study for turn in self.running.values() if turn.study.family.iterative]

    def _scoring(self, share: float) -> float:
        if self._duration == inf:
            return SCORING_SECONDS
        return max(share * self._duration, _SHORTEST_SCORING_SECONDS)

    def _remaining(self) -> float:
        return max(self._deadline - self._clock(), 0.0)
