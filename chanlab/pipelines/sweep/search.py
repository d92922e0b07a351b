"""The search: ask, run, tell, promote."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from chanlab.estimators.base import Budget
from chanlab.pipelines.generate import OnProgress
from chanlab.pipelines.runner import checkpoints
from chanlab.pipelines.runner.records import job_params
from chanlab.pipelines.runner.runner import Result, Runner
from chanlab.pipelines.sweep.schedule import Schedule, Stage, Turn
from chanlab.pipelines.trial import Job
from chanlab.platform.interrupts import uninterrupted
from chanlab.platform.studies import Study
from chanlab.platform.trials import Rung, Trial

_SHORT_JOB_NOTE = "Trained for {:.3g} s. It goes on if it is among the best of its rung."


@dataclass(frozen=True)
class Search:
    schedule: Schedule
    runner: Runner
    seed: int
    say: Callable[[str], None]

    def run(self, on_progress: OnProgress) -> None:
        """Until the schedule has no more turns. After Ctrl-C, trials stay open in their studies."""
        schedule = self.schedule
        while True:
            with uninterrupted():  # Ctrl-C must not fall between two stores' records
                while turn := schedule.next():  # promotes a trial, or else wants a new one
                    self._start(turn, self._ask(turn))
                if not schedule.running:
                    return
                names = ", ".join(turn.study.family.name for turn in schedule.running.values())
                on_progress(f"{schedule.ended} trials done; running {names}", schedule.progress)
                if result := self.runner.wait():
                    self._tell(result)
                else:
                    for run_id in schedule.overdue():
                        self._give_up(run_id)

    def stop_the_rest(self, study: Study) -> None:
        """End the trials that wait on a rung, and free their checkpoints."""
        for trial in study.trials:
            if trial.state == "open" and trial.has_result and trial.run_id:
                trial.state = "stopped"
                study.tell(trial)
                checkpoints.delete(self.runner.records.tracker, trial.run_id)

    def _ask(self, turn: Turn) -> Trial:
        sweep_id = self.runner.records.parent_id
        earlier = turn.trial
        if earlier is None:
            return turn.study.ask(sweep_id, turn.settings)
        if earlier.state == "open":
            return earlier
        # A complete trial may be registered, so it stays as it is and a copy trains on.
        trial = turn.study.ask(sweep_id, earlier.settings)
        trial.continues = earlier.run_id
        trial.seed = earlier.seed
        return trial

    def _start(self, turn: Turn, trial: Trial) -> None:
        records = self.runner.records
        family = turn.study.family
        saved = None
        for run_id in (trial.run_id, trial.continues):
            if run_id and not saved and turn.stage is not Stage.SCORE:
                saved = checkpoints.load(records.tracker, run_id)
        seconds = turn.seconds
        if turn.stage is Stage.FINAL and saved and seconds:
            seconds += saved.seconds
        if trial.seed is None:
            trial.seed = self.seed * 100_000 + trial.number
        budget = Budget(seed=trial.seed, seconds=seconds)
        job = Job(family, trial.settings, budget, None, True, turn.scoring_seconds)

        if trial.run_id is None:
            trial.run_id = records.start(f"{family.name} {trial.number}", job_params(job))
        else:
            records.tracker.reopen_run(trial.run_id, "Continued.")
        if turn.stage is Stage.SCORE:
            job = replace(job, files=records.estimator_files(trial.run_id))
        if not trial.has_result:
            trial.sweep_id = records.parent_id
        trial.in_final = turn.stage is Stage.FINAL
        turn.study.tell(trial)
        self.runner.start(trial.run_id, job, saved)
        self.schedule.running[trial.run_id] = replace(turn, trial=trial, seconds=seconds)

    def _tell(self, result: Result) -> None:
        tracker = self.runner.records.tracker
        study, trial, turn = self._record(result.run_id, result.seconds, bool(result.error))
        name = f"{study.family.name} {trial.number}"
        outcome = result.outcome
        if outcome is None:
            tracker.end_run(result.run_id, "FAILED", result.error)
            trial.state = "failed"
            study.tell(trial, result.error)
            checkpoints.delete(tracker, result.run_id)
            self.say(f"{name} failed: {result.error}")
            return
        trial.sample_nmse_db = outcome.sample_nmse_db
        trial.steps = result.steps or trial.steps
        trial.scoring_seconds = outcome.scoring_seconds
        trial.latency_ms = outcome.latency.latency_ms
        trial.latency_p99_ms = outcome.latency.latency_p99_ms
        if turn.stage in (Stage.RUNG, Stage.FINAL) and turn.seconds:
            trial.rungs.append(Rung(turn.seconds, trial.nmse_db))
        card = result.card
        if card is None:
            study.tell(trial)
            tracker.end_run(result.run_id, "KILLED", _SHORT_JOB_NOTE.format(turn.seconds))
            return
        if all(card.validation_nmse_db < old.validation_nmse_db for old in study.cards()):
            mark = ", blind" if card.score_kind == "blind" else ""
            self.say(f"{name}: {card.validation_nmse_db:.2f} dB on validation data{mark}")
        trial.card = card
        trial.state = "complete"
        study.tell(trial)
        if study.family.iterative and not trial.rungs:  # only those with rungs are ever trained on
            checkpoints.delete(tracker, result.run_id)
        tracker.end_run(result.run_id)  # last, so that no finished run is ever run again

    def _give_up(self, run_id: str) -> None:
        self.runner.cancel(run_id)
        self.runner.records.tracker.end_run(run_id, "KILLED", "The sweep's time ran out.")
        study, trial, _ = self._record(run_id, 0.0, failed=True)
        trial.in_final = False
        if not trial.has_result:
            trial.state = "stopped"
        study.tell(trial)

    def _record(self, run_id: str, seconds: float, failed: bool) -> tuple[Study, Trial, Turn]:
        turn = self.schedule.running[run_id]
        trial = turn.trial
        assert trial is not None
        was_new = turn.stage is Stage.WHOLE or not (trial.rungs or trial.continues)
        self.schedule.record(run_id, seconds, failed, was_new)
        return turn.study, trial, turn
