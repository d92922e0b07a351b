"""Train one model with given settings, register it, and let it challenge the champion."""

import shlex
import time
import uuid
from collections.abc import Callable
from dataclasses import dataclass, replace

from chanlab.errors import ChanlabError, InputError
from chanlab.estimators.base import Budget, Family
from chanlab.estimators.families import find_family
from chanlab.pipelines.generate import OnProgress, ignore_progress
from chanlab.pipelines.overrides import changed, parse_assignments
from chanlab.pipelines.runner import checkpoints
from chanlab.pipelines.runner.finals import hold_finals, rescore_champion
from chanlab.pipelines.runner.records import Records, job_params
from chanlab.pipelines.runner.runner import Resources, Runner
from chanlab.pipelines.subject import Subject
from chanlab.pipelines.trial import SCORING_SECONDS, Data, Job, score_limit
from chanlab.platform.cards import Card, LatencyLimit, Model
from chanlab.platform.cluster import connect
from chanlab.platform.datasets import DatasetVersion
from chanlab.platform.fingerprint import code_digest
from chanlab.platform.interrupts import uninterrupted
from chanlab.platform.locks import shared_lock
from chanlab.platform.outages import patience
from chanlab.platform.registry import Registry
from chanlab.platform.tracking import Tracker
from chanlab.platform.trials import Settings
from chanlab.platform.workspace import Workspace
from chanlab.radio.scenario import AnyScenario

# Kept back from the time limit: for scoring, and for timing and registering.
_SCORING_SHARE = 0.08
_FINALS_SECONDS = 4.0
_SHORTEST_SECONDS = 3.0  # for the fit, and for scoring


@dataclass(frozen=True)
class TrainOptions:
    """With neither `steps` nor `seconds`, a network takes its family's number of steps."""

    family: str  # a name or a module:Class path
    paper: bool = False  # start from the paper's settings, and not from the first guess
    settings: tuple[str, ...] = ()  # KEY=VALUE
    steps: int | None = None
    seconds: float | None = None  # for the whole command
    seed: int = 0
    cpus: int = 1
    gpus: float = 0
    max_latency_ms: float | None = None  # the champion's limit
    latency_percentile: int = 50
    fresh: bool = False  # start anew, even if the same training was cut short

    def command(self, scenario: str) -> str:
        """What decides the model, as a command line. A training may go on with other resources."""
        words = ["chanlab", "train", scenario, "--family", self.family]
        if self.paper:
            words.append("--paper")
        for setting in self.settings:
            words += ["--set", setting]
        if self.steps:
            words += ["--steps", str(self.steps)]
        if self.seconds:
            words += ["--time", f"{self.seconds:g}s"]
        if self.seed:
            words += ["--seed", str(self.seed)]
        return shlex.join(words)


def train(
    workspace: Workspace,
    scenario: str,
    options: TrainOptions,
    on_progress: OnProgress = ignore_progress,
    say: Callable[[str], None] = lambda message: None,
    started: float | None = None,
) -> Model:
    """Train on a preset, file or dataset, and return the new version.

    The time limit counts from `started` (`time.monotonic`), and covers generating the data.
    Raises InputError for options that do not fit, before any work, and ChanlabError if the fit
    fails. After an interruption, the same call goes on from the last checkpoint.
    """
    started = started or time.monotonic()
    subject = Subject.find(workspace, scenario)
    family = find_family(options.family)
    settings = _settings(family, subject.scenario, options)
    limit = LatencyLimit.given(options.max_latency_ms, options.latency_percentile)
    resources = Resources(options.cpus, options.gpus).of(family)
    deadline = started + options.seconds if options.seconds else None
    registry = Registry(workspace)  # before any patience, so that a wrong address fails at once
    tracker = registry.tracker
    with patience(), connect(workspace) as cluster, cluster.deadline(deadline):
        cluster.capacity(resources.cpus, resources.gpus)
        dataset = subject.dataset(on_progress)
        data = Data.of(workspace, dataset)
        job = Job(family, settings, Budget(seed=options.seed, steps=options.steps))
        command = options.command(dataset.reference)
        name = f"train-{uuid.uuid5(uuid.NAMESPACE_OID, command)}"
        with (
            shared_lock(workspace, name, "the same training is running: wait for it, or stop it"),
            tracker.ending(_run(tracker, dataset, job, command, options.fresh)) as run_id,
        ):
            say(tracker.where_to_browse(dataset.name))
            records = Records(tracker, dataset, run_id)
            records = records.with_limit(lambda: cluster.submit(score_limit, data).result())
            with Runner(cluster, data, records, resources) as runner:
                rescore_champion(registry, runner, SCORING_SECONDS, say)
                if deadline is not None:
                    job = _within(job, deadline - time.monotonic())
                card = _fit(runner, run_id, job, on_progress, say)
            on_progress("Timing and registering the model", 1.0)
            hold_finals(registry, runner, [card], limit, register_all=True, say=say)
            checkpoints.delete(tracker, run_id)
        return registry.version_of_run(dataset.competes_in, run_id)


def _settings(family: Family, scenario: AnyScenario, options: TrainOptions) -> Settings:
    """The first guess or the paper's settings, with the user's changes. Raises InputError."""
    if reason := family.why_not(scenario):
        raise InputError(f"{family.name} cannot handle {scenario.name}: {reason}")
    if options.steps and not family.iterative:
        raise InputError(f"{family.name} is fitted in one go: leave out --steps")
    settings = family.first_guess(scenario)
    if options.paper:
        paper = getattr(family, "paper", None)
        if not paper:
            raise InputError(f"{family.name} has no paper's settings: leave out --paper")
        settings |= paper
    return changed(family, settings, parse_assignments(options.settings, "KEY=VALUE"))


def _run(tracker: Tracker, dataset: DatasetVersion, job: Job, command: str, fresh: bool) -> str:
    """Start a run, or take up the last one of this command and code if that did not finish."""
    params = job_params(job) | {"command": command, "family_code": code_digest(job.family)}
    as_stored = {name: str(value) for name, value in params.items()}
    runs = tracker.runs(dataset.name, "train", dataset=dataset)
    last = next((run for run in runs if run.data.params == as_stored), None)
    if last:
        # One that has a score may be registered, and must stay as it is.
        if not fresh and "nmse_db" not in last.data.metrics:
            tracker.reopen_run(last.info.run_id)
            return str(last.info.run_id)
        if last.info.status == "RUNNING":
            tracker.end_run(last.info.run_id, "KILLED")
    name = f"train {job.family.name}"
    return tracker.start_run(dataset.name, name, kind="train", params=params, dataset=dataset)


def _within(job: Job, seconds: float) -> Job:
    """The job with its fit and its scoring cut to what is left of the time limit."""
    scoring = max(_SCORING_SHARE * seconds, _SHORTEST_SECONDS)
    fitting = max(seconds - scoring - _FINALS_SECONDS, _SHORTEST_SECONDS)
    return replace(job, budget=replace(job.budget, seconds=fitting), scoring_seconds=scoring)


def _fit(
    runner: Runner, run_id: str, job: Job, on_progress: OnProgress, say: Callable[[str], None]
) -> Card:
    """Run the job, from the run's checkpoint if it has one. Raises ChanlabError if it fails."""
    saved = checkpoints.load(runner.records.tracker, run_id)
    if saved:
        say(f"Continuing from the checkpoint after {saved.seconds:.0f} s of training.")
    runner.start(run_id, job, saved)
    unit = "dB" if runner.data.scenario.has_truth else "dB, blind"
    result = None
    while result is None:
        doing = f"Training {job.family.name}"
        if point := runner.latest(run_id):
            doing += f": step {point.step}, {point.validation_nmse_db:.2f} {unit}"
        on_progress(doing, point.progress if point else 0.0)
        with uninterrupted():  # so that no checkpoint is lost on its way
            result = runner.wait()
    if result.card is None:
        raise ChanlabError(f"{job.family.name} failed: {result.error}")
    return result.card
