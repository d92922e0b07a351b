"""The search: ask, run, tell, promote."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from chanlab.estimators.base import Budget
from chanlab.pipelines.generate import OnProgress
from chanlab.pipelines.runner import checkpoints
from chanlab.pipelines.runner.checkpoints import Saved
from chanlab.pipelines.runner.records import job_params
from chanlab.pipelines.runner.runner import Result, Runner
from chanlab.pipelines.sweep.schedule import Schedule
from chanlab.pipelines.sweep.turns import JobKind, Turn
from chanlab.pipelines.trial import Job, Outcome
from chanlab.platform.cards import Card
from chanlab.platform.interrupts import uninterrupted
from chanlab.platform.studies import Study
from chanlab.platform.tracking import DeletedError, Tracker
from chanlab.platform.trials import Rung, Trial

_SEED_STRIDE = 100_000  # more than any study's trials, so that no two seeds train alike
_RUNG_NOTE = "Trained for {:.3g} s. It goes on if it is among the best of its rung."


@dataclass(frozen=True)
class Search:
    """Runs the schedule's turns, and keeps the studies and MLflow's runs in step."""

    schedule: Schedule
    runner: Runner
    seed: int
    say: Callable[[str], None]

    def run(self, on_progress: OnProgress) -> None:
        """Until the schedule has no more turns. After Ctrl-C, trials stay open in their studies."""
        while True:
            with uninterrupted():  # Ctrl-C must not fall between two stores' records
                # A turn promotes a trial that has earned the next rung, or wants a new one.
                while turn := self.schedule.next():
                    if trial := self._ask(turn):
                        self._run(turn, trial)
                if not self.schedule.running:
                    return
                on_progress(self._status(), self.schedule.progress)
                if result := self.runner.wait():
                    self._tell(result)
                else:
                    for run_id in self.schedule.overdue():
                        self._give_up(run_id)

    def stop_the_rest(self, study: Study) -> None:
        """End the trials that wait on a rung, and free their checkpoints."""
        for trial in study.trials:
            if trial.state == "open" and trial.has_result and trial.run_id:
                trial.state = "stopped"
                study.tell(trial)
                checkpoints.delete(self._tracker, trial.run_id)

    @property
    def _tracker(self) -> Tracker:
        return self.runner.records.tracker

    @property
    def _sweep_id(self) -> str:
        return self.runner.records.parent_id

    # Ask.

    def _ask(self, turn: Turn) -> Trial | None:
        """The open trial that the turn's job belongs to. None if a user has deleted its run."""
        study = turn.study
        earlier = turn.trial
        if earlier is None:
            return study.ask(self._sweep_id, turn.settings)
        if earlier.run_id and not self._tracker.is_kept(earlier.run_id):
            study.forget(earlier)
            return study.ask(self._sweep_id) if turn.is_new else None
        if earlier.state == "open":
            return earlier
        return self._continuation(study, earlier)

    def _continuation(self, study: Study, complete: Trial) -> Trial:
        """A complete trial may be registered, so it stays as it is and a copy trains on."""
        for trial in study.trials:
            if trial.continues == complete.run_id and trial.state == "open":
                return trial  # an earlier sweep was cut short in this very run
        trial = study.ask(self._sweep_id, complete.settings)
        trial.continues = complete.run_id
        trial.seed = complete.seed
        return trial

    # Run.

    def _run(self, turn: Turn, trial: Trial) -> None:
        records = self.runner.records
        family = turn.study.family
        saved = None if turn.kind is JobKind.SCORE else self._checkpoint(trial)
        seconds = turn.seconds
        if turn.kind is JobKind.FINAL and saved and seconds:
            seconds += saved.seconds
        if trial.seed is None:
            trial.seed = self.seed * _SEED_STRIDE + trial.number
        budget = Budget(seed=trial.seed, seconds=seconds)
        job = Job(
            family, trial.settings, budget, on_sample=True, scoring_seconds=turn.scoring_seconds
        )
        if turn.kind is JobKind.SCORE and trial.run_id:
            try:
                job = replace(job, files=records.estimator_files(trial.run_id))
            except DeletedError:
                turn.study.forget(trial)
                return

        if trial.run_id is None:
            trial.run_id = records.start(f"{family.name} {trial.number}", job_params(job))
        else:
            self._tracker.reopen_run(trial.run_id, "Continued.")
        if not trial.has_result:
            trial.sweep_id = self._sweep_id
        trial.in_final = turn.kind is JobKind.FINAL
        turn.study.tell(trial)
        self.runner.start(trial.run_id, job, saved)
        self.schedule.running[trial.run_id] = replace(turn, trial=trial, seconds=seconds)

    def _checkpoint(self, trial: Trial) -> Saved | None:
        """Its own latest training state, or else that of the trial that it continues."""
        for run_id in (trial.run_id, trial.continues):
            if run_id and (saved := checkpoints.load(self._tracker, run_id)):
                return saved
        return None

    # Tell.

    def _tell(self, result: Result) -> None:
        turn = self.schedule.record(result.run_id, result.seconds, failed=result.outcome is None)
        trial = _trial_of(turn)
        if result.outcome is None:
            self._tell_failed(turn.study, trial, result)
            return
        _note_outcome(trial, result.outcome, result.steps)
        if turn.kind in (JobKind.RUNG, JobKind.FINAL) and turn.seconds:
            trial.rungs.append(Rung(turn.seconds, trial.nmse_db))
        if result.card:
            self._tell_complete(turn.study, trial, result.card)
        else:  # it waits on its rung
            turn.study.tell(trial)
            self._tracker.end_run(result.run_id, "KILLED", _RUNG_NOTE.format(turn.seconds))

    def _tell_failed(self, study: Study, trial: Trial, result: Result) -> None:
        self._tracker.end_run(result.run_id, "FAILED", result.error)
        trial.state = "failed"
        study.tell(trial, result.error)
        checkpoints.delete(self._tracker, result.run_id)
        self.say(f"{study.family.name} {trial.number} failed: {result.error}")

    def _tell_complete(self, study: Study, trial: Trial, card: Card) -> None:
        if all(card.validation_nmse_db < old.validation_nmse_db for old in study.cards()):
            score = f"{card.validation_nmse_db:.2f} dB on validation data"
            if card.score_kind == "blind":
                score += ", blind"
            self.say(f"{study.family.name} {trial.number}: {score}")
        trial.card = card
        trial.state = "complete"
        study.tell(trial)
        if study.family.iterative and not trial.rungs:  # only those with rungs are ever trained on
            checkpoints.delete(self._tracker, card.run_id)
        self._tracker.end_run(card.run_id)  # last, so that no finished run is ever run again

    def _give_up(self, run_id: str) -> None:
        """A job that was only waiting for a worker is not at fault: a later sweep takes it up."""
        was_pending = self.runner.is_pending(run_id)
        self.runner.cancel(run_id)
        self._tracker.end_run(run_id, "KILLED", "The sweep's time ran out.")
        if was_pending:
            turn = self.schedule.running.pop(run_id)
        else:
            turn = self.schedule.record(run_id, 0.0, failed=True)
        trial = _trial_of(turn)
        trial.in_final = False
        if not trial.has_result and not was_pending:
            trial.state = "stopped"
        turn.study.tell(trial)

    def _status(self) -> str:
        names = [
            turn.study.family.name
            for run_id, turn in self.schedule.running.items()
            if not self.runner.is_pending(run_id)
        ]
        parts = [f"{self.schedule.ended} trials done"]
        if names:
            parts.append(f"running {', '.join(names)}")
        if pending := len(self.schedule.running) - len(names):
            parts.append(f"{pending} waiting for a worker")
        return "; ".join(parts)


def _trial_of(turn: Turn) -> Trial:
    assert turn.trial is not None, "a turn that has run has its trial"
    return turn.trial


def _note_outcome(trial: Trial, outcome: Outcome, steps: int | None) -> None:
    trial.sample_nmse_db = outcome.sample_nmse_db
    trial.steps = steps or trial.steps
    trial.scoring_seconds = outcome.scoring_seconds
    trial.latency_ms = outcome.latency.latency_ms
    trial.latency_p99_ms = outcome.latency.latency_p99_ms
