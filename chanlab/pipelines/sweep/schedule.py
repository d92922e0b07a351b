"""Whose turn it is when a worker is free."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from math import inf

from chanlab.pipelines.sweep import halving
from chanlab.pipelines.sweep.contenders import best_of_the_rest, contenders
from chanlab.pipelines.sweep.final_runs import FinalRuns
from chanlab.pipelines.sweep.options import SweepOptions
from chanlab.pipelines.sweep.timetable import Timetable
from chanlab.pipelines.sweep.turns import JobKind, Turn, Workers
from chanlab.platform.studies import Study
from chanlab.platform.trials import Trial

_FAILURES_IN_A_ROW = 3  # after which a family gets no more trials


class Schedule:
    """Hands out turns until the time or the trials are used up.

    `running` has the turns in flight by their run's id, and `ended` counts the sweep's trials
    that have had their first job.

    Args:
        workers: asked before each turn, since nodes may join and leave.
        sweep_id: trials that this sweep ended before an interruption count as well.
        values: the channel values in a trajectory.
    """

    def __init__(
        self,
        studies: Sequence[Study],
        options: SweepOptions,
        workers: Callable[[], Workers],
        sweep_id: str,
        timetable: Timetable,
        values: int,
    ) -> None:
        self.running: dict[str, Turn] = {}
        self._studies = studies
        self._networks = [study for study in studies if study.family.iterative]
        self._options = options
        self._limit = options.latency_limit
        self._workers = workers
        self._timetable = timetable
        self._final_runs: FinalRuns | None = None  # until the search has ended

        trials = [trial for study in studies for trial in study.trials]
        if self._networks and timetable.duration < inf and not options.random:
            timetable.plan_rungs(workers().networks, values, options.trial_seconds)
            if any(trial.in_final and trial.state == "open" for trial in trials):
                timetable.search_end = timetable.now()  # the final runs had begun

        self._untried = [study for study in studies if not self._has_result(study)]
        self._queued = {study: self._first_turns(study) for study in studies}
        own = [trial for trial in trials if trial.sweep_id == sweep_id and not trial.continues]
        self.ended = sum(trial.has_result or trial.state != "open" for trial in own)
        self._started = self.ended
        self._most_trials = max(options.trials or inf, self.ended + len(self._untried))
        self._spent_seconds: dict[Study, float] = defaultdict(float)
        self._last_trial_seconds: dict[Study, float] = defaultdict(float)
        self._failures: Counter[Study] = Counter()

    @property
    def progress(self) -> float:
        """The share of the sweep that is done."""
        by_time = self._timetable.share_used()
        return by_time if self._timetable.rungs else max(by_time, self.ended / self._most_trials)

    def next(self) -> Turn | None:
        """What a free worker should do now, if anything.

        Each family's first trial comes first. In the search, a promotion goes before a new
        setting. When neither is left for the networks, their final runs begin.
        """
        workers = self._workers()
        if len(self.running) >= workers.total:
            return None
        free = list(self._studies)  # the families that a free worker can run
        if len(self._running_networks()) >= workers.networks:
            free = [study for study in free if not study.family.iterative]

        if turn := self._first_trial(free):
            return turn
        if self._final_runs is None:
            if turn := self._promotion(free) or self._new_setting(free):
                return turn
            self._end_search_if_done(workers)
        return self._closing_turn(workers) or self._new_setting(free)

    def record(self, run_id: str, seconds: float, failed: bool) -> Turn:
        """Note that a job has ended after so long on its worker, and return its turn."""
        turn = self.running.pop(run_id)
        self._spent_seconds[turn.study] += seconds
        if failed:
            self._failures[turn.study] += 1
        else:
            self._failures[turn.study] = 0
        if turn.is_new:
            self.ended += 1
            self._last_trial_seconds[turn.study] = seconds
        return turn

    def overdue(self) -> list[str]:
        """The runs of the jobs that should be given up."""
        return [
            run_id
            for run_id, turn in self.running.items()
            if self._timetable.is_overdue(turn.kind) and not turn.essential
        ]

    # The search.

    def _first_trial(self, free: Sequence[Study]) -> Turn | None:
        for study in self._untried:
            if study in free:
                self._untried.remove(study)
                return replace(self._new_trial(study), essential=True)
        return None

    def _promotion(self, free: Sequence[Study]) -> Turn | None:
        """The first trial that has earned a further rung and can finish it within the search."""
        for study, (trial, seconds) in self._earned_promotions():
            is_waiting = trial.state == "open" and trial.run_id not in self.running
            end = self._timetable.now() + seconds - trial.rungs[-1].seconds
            if is_waiting and study in free and end < self._timetable.search_end:
                return Turn(study, JobKind.RUNG, seconds, trial=trial)
        return None

    def _earned_promotions(self) -> Iterator[tuple[Study, halving.Promotion]]:
        """First guesses go on first, and then the best trials of the contenders, best first."""
        rungs = self._timetable.rungs
        for study in self._networks:
            if promotion := halving.first_guess_promotion(study.trials, rungs, self._limit):
                yield study, promotion
        for study in contenders(self._studies, self._limit):
            more_to_come = self._can_start(study)
            for promotion in halving.promotions(
                study.trials, rungs, self._limit, more_to_come, self.running.keys()
            ):
                yield study, promotion

    def _new_setting(self, free: Sequence[Study]) -> Turn | None:
        """A new trial for the contender that has had the least time."""
        able = list(filter(self._can_start, self._studies))
        wanted = able
        if not self._options.random:
            wanted = [study for study in able if self._is_owed_a_trial(study)]
            wanted += [study for study in contenders(self._studies, self._limit) if study in able]
        if not wanted and not self._timetable.rungs:  # no final run would use the time
            best = best_of_the_rest(able, self._limit)
            wanted = [best] if best else []
        wanted = [study for study in wanted if study in free]
        return self._new_trial(min(wanted, key=self._claim)) if wanted else None

    def _is_owed_a_trial(self, study: Study) -> bool:
        """One was cut short, or all so far have failed or been deleted, which says little."""
        has_cut_short = any(turn.trial for turn in self._queued[study])
        return has_cut_short or all(trial.state == "failed" for trial in study.trials)

    def _claim(self, study: Study) -> tuple[bool, float]:
        """The least goes first: a family with queued trials, then the one with the least time."""
        running = sum(turn.study is study for turn in self.running.values())
        seconds = self._spent_seconds[study] + running * self._last_trial_seconds[study]
        return not self._queued[study], seconds

    def _can_start(self, study: Study) -> bool:
        """Whether the family may have one more trial, and that would end in time."""
        if self._started >= self._most_trials or self._failures[study] >= _FAILURES_IN_A_ROW:
            return False
        if not self._queued[study] and study.exhausted():
            return False
        timetable = self._timetable
        is_searching = bool(timetable.rungs) and self._final_runs is None
        end = timetable.search_end if is_searching else timetable.deadline
        if self._has_rungs(study):
            if not is_searching:
                return False
            end -= timetable.rungs[-1]  # a later trial could not reach the top rung
        return timetable.now() + self._last_trial_seconds[study] < end

    def _new_trial(self, study: Study) -> Turn:
        self._started += 1
        queued = self._queued[study]
        turn = queued.pop(0) if queued else Turn(study, JobKind.WHOLE, is_new=True)
        if self._has_rungs(study):
            return replace(turn, kind=JobKind.RUNG, seconds=self._timetable.rungs[0])
        return replace(
            turn,
            seconds=self._timetable.whole_fit_seconds(self._options.trial_seconds),
            scoring_seconds=self._timetable.scoring_seconds(),
        )

    def _first_turns(self, study: Study) -> list[Turn]:
        """Before the sampler is asked: trials cut short, untried seeds, and second chances."""
        compared = [trial for trial in study.trials if self._is_compared(study, trial)]
        cut_short = [t for t in study.trials if t.state == "open" and t not in compared]
        tried = [trial.settings for trial in compared + cut_short]
        wanted = [settings for settings in study.seeds() if settings not in tried]
        passed_over = halving.passed_over(study.trials, self._timetable.rungs, self._limit)
        wanted += [trial.settings for trial in passed_over]
        new = Turn(study, JobKind.WHOLE, is_new=True)
        turns = [replace(new, trial=trial) for trial in cut_short]
        return turns + [replace(new, settings=settings) for settings in wanted]

    def _has_result(self, study: Study) -> bool:
        return any(self._is_compared(study, trial) for trial in study.trials)

    def _is_compared(self, study: Study, trial: Trial) -> bool:
        """Whether a trial has the kind of result that this sweep compares."""
        return trial.has_result and bool(trial.rungs if self._has_rungs(study) else trial.card)

    def _has_rungs(self, study: Study) -> bool:
        return bool(self._timetable.rungs) and study.family.iterative

    def _running_networks(self) -> list[Study]:
        return [turn.study for turn in self.running.values() if turn.study.family.iterative]

    # The final runs.

    def _end_search_if_done(self, workers: Workers) -> None:
        """The finalists are chosen once the networks' last jobs have ended."""
        has_untried = any(study.family.iterative for study in self._untried)
        if not self._timetable.rungs or has_untried or self._running_networks():
            return
        self._final_runs = FinalRuns(self._networks, self._limit, self._timetable, workers.present)
        if not self._final_runs.waiting:  # no network can use the time, so the others get it
            self._timetable.rungs = []
            self._studies = [study for study in self._studies if study not in self._networks]

    def _closing_turn(self, workers: Workers) -> Turn | None:
        """In order: the leader's final run, the other networks' scores, the further final runs.

        A single worker takes the scores first, since a final run lasts to the end. A family that
        is fitted in one go and beats the networks keeps a worker beside the leader.
        """
        finals = self._final_runs
        if finals is None:
            return None
        networks = self._running_networks()
        has_room = len(networks) < workers.present
        leader_runs = any(turn.kind is JobKind.FINAL for turn in self.running.values())
        if has_room and not leader_runs and workers.present > 1 and (turn := finals.next_run()):
            return turn
        if has_room and (turn := finals.next_score(networks)):
            return turn
        if leader_runs and (turn := self._trial_of_leading_fit()):
            return turn
        if has_room:  # a finalist for whom the time is too short is scored instead
            return finals.next_run() or finals.next_score(networks)
        return None

    def _trial_of_leading_fit(self) -> Turn | None:
        leaders = contenders(self._studies, self._limit)
        if not leaders or leaders[0].family.iterative:
            return None
        is_running = any(turn.study is leaders[0] for turn in self.running.values())
        if is_running or not self._can_start(leaders[0]):
            return None
        return self._new_trial(leaders[0])
