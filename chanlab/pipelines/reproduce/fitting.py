"""Fit a paper's models on the runner of `chanlab train`, each in an MLflow run of its own."""

import json
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import asdict, dataclass
from types import TracebackType

from chanlab.errors import ChanlabError
from chanlab.estimators.base import Budget
from chanlab.pipelines.generate import OnProgress
from chanlab.pipelines.reproduce.options import ReproduceOptions
from chanlab.pipelines.reproduce.paper import ModelPlan, Plan
from chanlab.pipelines.reproduce.records import EXPERIMENT
from chanlab.pipelines.reproduce.results import Fit, LearningCurve
from chanlab.pipelines.runner import checkpoints
from chanlab.pipelines.runner.records import Records, job_params
from chanlab.pipelines.runner.runner import Result, Runner
from chanlab.pipelines.trial import Data
from chanlab.platform.cluster import Cluster
from chanlab.platform.faults import as_far_as_possible
from chanlab.platform.files import Files
from chanlab.platform.interrupts import uninterrupted
from chanlab.platform.locks import LockLostError
from chanlab.platform.tracking import Tracker

_KIND = "reproduction-fit"
# A finished fit's run has this folder, from which a resumed reproduction learns what it was.
_FOLDER = "fit"
_FILE = "fit.json"
_FORMAT = 1
_POLL_SECONDS = 0.25


@dataclass(frozen=True)
class Fitted:
    """A finished fit, with the model's files and, for a network, its learning curve."""

    fit: Fit
    files: Files
    learning: LearningCurve


class Fitter:
    """Fits the models of a plan below the run `parent_id`, and goes on where that run stopped."""

    def __init__(
        self,
        cluster: Cluster,
        tracker: Tracker,
        parent_id: str,
        data: Mapping[str, Data],
        options: ReproduceOptions,
    ) -> None:
        self._tracker = tracker
        self._parent_id = parent_id
        self._parallel = options.parallel
        self._runners = {
            key: Runner(cluster, own, Records(tracker, own.version, parent_id), options.resources)
            for key, own in data.items()
        }
        self._running: dict[str, ModelPlan] = {}  # by run
        self._interrupted: dict[str, str] = {}  # the run of each label
        self.finished: dict[str, Fitted] = {}  # by label
        for run in tracker.runs(EXPERIMENT, _KIND):
            if run.data.tags.get("mlflow.parentRunId") == parent_id:
                self._take_up(run.info.run_id, run.info.run_name, run.info.status)

    def fit(self, plan: Plan, seconds: float, on_progress: OnProgress) -> list[Fitted]:
        """All models, in the plan's order. Shares are of `seconds`. Raises ChanlabError."""
        waiting = [model for model in plan.models if model.label not in self.finished]
        with ExitStack() as stack:
            stack.push(self._end_running)
            for runner in self._runners.values():
                stack.enter_context(runner)
            while waiting or self._running:
                ready = [model for model in waiting if self._knows_its_steps(model)]
                for model in ready[: self._parallel - len(self._running)]:
                    waiting.remove(model)
                    self._start(model, self._budget(model, seconds))
                on_progress(self._doing(), len(self.finished) / len(plan.models))
                self._wait()
        return [self.finished[model.label] for model in plan.models]

    def _take_up(self, run_id: str, label: str, status: str) -> None:
        if status == "FINISHED":
            stored = json.loads(self._tracker.read_files(run_id, _FOLDER)[_FILE])
            files = self._tracker.read_files(run_id, "estimator")
            self.finished[label] = Fitted(Fit(**stored["fit"]), files, self._learning(run_id))
        else:
            self._interrupted[label] = run_id

    def _knows_its_steps(self, model: ModelPlan) -> bool:
        return model.same_steps_as is None or model.same_steps_as in self.finished

    def _budget(self, model: ModelPlan, seconds: float) -> Budget:
        if model.same_steps_as:
            return Budget(steps=self.finished[model.same_steps_as].fit.steps)
        if model.share:
            return Budget(seconds=model.share * seconds)
        return Budget(steps=model.steps)

    def _start(self, model: ModelPlan, budget: Budget) -> None:
        runner = self._runners[model.data]
        job = model.job(budget)
        saved = None
        if run_id := self._interrupted.get(model.label):
            self._tracker.reopen_run(run_id)
            saved = checkpoints.load(self._tracker, run_id)
        else:
            run_id = self._tracker.start_run(
                EXPERIMENT,
                model.label,
                kind=_KIND,
                params=job_params(job),
                dataset=runner.data.version,
                parent=self._parent_id,
            )
        self._running[run_id] = model
        runner.start(run_id, job, saved)

    def _doing(self) -> str:
        run_id, model = next(iter(self._running.items()))
        doing = f"Fitting {model.label}"
        if point := self._runners[model.data].latest(run_id):
            doing += f": step {point.step}, {point.validation_nmse_db:.2f} dB"
        return doing

    def _wait(self) -> None:
        for key in {model.data for model in self._running.values()}:
            with uninterrupted():  # so that no checkpoint or model is lost on its way
                if result := self._runners[key].wait(_POLL_SECONDS):
                    self._finish(result)

    def _finish(self, result: Result) -> None:
        run_id = result.run_id
        model = self._running.pop(run_id)
        outcome = result.outcome
        if outcome is None:
            self._tracker.end_run(run_id, "FAILED", result.error)
            raise ChanlabError(f"{model.label} failed: {result.error}")
        learning = self._learning(run_id)
        fit = Fit(
            label=model.label,
            family=model.family.name,
            settings=outcome.settings,
            parameters=outcome.parameters,
            seconds=outcome.total_fit_seconds,
            steps=learning.steps[-1] if learning.steps else None,
            latency_ms=outcome.latency.latency_ms,
            run_id=run_id,
        )
        stored = json.dumps({"format": _FORMAT, "fit": asdict(fit)})
        self._tracker.log_files(run_id, {_FILE: stored.encode()}, _FOLDER)
        self._tracker.end_run(run_id)
        checkpoints.delete(self._tracker, run_id)
        self.finished[model.label] = Fitted(fit, outcome.files, learning)

    def _learning(self, run_id: str) -> LearningCurve:
        """From MLflow, which also has the points from before an interruption."""
        tracker = self._tracker

        def by_step(metric: str) -> dict[int, float]:
            history = tracker.connection.call(
                tracker.client.get_metric_history, run_id, f"learning/{metric}"
            )
            return {point.step: point.value for point in history}

        loss = by_step("train_loss")
        nmse_db = by_step("validation_nmse_db")
        steps = sorted(loss)
        return LearningCurve(steps, [loss[s] for s in steps], [nmse_db[s] for s in steps])

    def _end_running(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        if isinstance(error, LockLostError):
            return  # the runs are now another command's
        with uninterrupted(), as_far_as_possible():
            for run_id in self._running:
                self._tracker.end_run(run_id, "KILLED")
