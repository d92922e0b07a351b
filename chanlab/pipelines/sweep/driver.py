"""The sweep itself: ask, run, tell, promote."""

import time
from collections.abc import Callable
from dataclasses import dataclass

from chanlab.errors import InputError
from chanlab.estimators.base import Budget
from chanlab.pipelines.generate import OnProgress, generate, ignore_progress, resolve
from chanlab.pipelines.report import report
from chanlab.pipelines.sweep.finals import register_finalists, rescore_champion, settle_champion
from chanlab.pipelines.sweep.plan import Plan, SweepOptions, Turn, choose_families
from chanlab.pipelines.sweep.records import Records
from chanlab.pipelines.trial import Data, Outcome, run_trial, score_limit
from chanlab.platform.cards import Card, Model
from chanlab.platform.cluster import Cluster, Task, TaskError, connect
from chanlab.platform.datasets import DatasetVersion
from chanlab.platform.interrupts import uninterrupted
from chanlab.platform.locks import shared_lock
from chanlab.platform.registry import Registry
from chanlab.platform.studies import Proposal, Study, open_storage
from chanlab.platform.workspace import Workspace

_FEWEST_IN_A_SPLIT = 2  # an interval needs at least two
# Kept back from the time limit for the finalists and the report: a base, and per family.
_FINALS_SECONDS = (4.0, 0.5)


def sweep(
    workspace: Workspace,
    scenario: str,
    options: SweepOptions = SweepOptions(),  # noqa: B008 (frozen)
    on_progress: OnProgress = ignore_progress,
    say: Callable[[str], None] = lambda message: None,
    started: float | None = None,
) -> Model:
    """Sweep a preset, file or dataset, and return its champion.

    The time limit counts from `started` (`time.monotonic`), and covers generating the data.
    """
    started = started or time.monotonic()
    found = resolve(workspace, scenario)
    spec = _check_size(found).scenario if isinstance(found, DatasetVersion) else found
    families = choose_families(spec, options.families, say)
    busy = f"another sweep of {found.name} is running: wait for it, or stop it"
    with shared_lock(workspace, f"sweep-{found.name}", busy), connect(workspace) as cluster:
        workers = cluster.capacity(options.cpus_per_trial, options.gpus_per_trial)
        if not isinstance(found, DatasetVersion):
            found = _check_size(generate(workspace, found, on_progress))
        data = Data.of(workspace, found)
        registry, storage = Registry(workspace), open_storage(workspace)
        studies = [
            Study(storage, found, family, options.seed, options.max_latency_ms, options.random)
            for family in families
        ]
        with Records.open(registry.tracker, found, options, lambda: _cards(studies)) as records:
            records = records.with_limit(lambda: cluster.submit(score_limit, data).result())
            champion = rescore_champion(registry, records, cluster, data, say)
            finals = _FINALS_SECONDS[0] + _FINALS_SECONDS[1] * len(families)
            deadline = options.time_limit and started + options.time_limit - finals
            ended = sum(study.ended_in(records.sweep_id) for study in studies)
            plan = Plan(studies, options, workers, deadline, ended)
            _Search(cluster, data, records, options, plan, say).run(workers, on_progress)

            on_progress("Timing and registering the finalists", 1.0)
            cap = options.max_latency_ms or float("inf")
            models = register_finalists(registry, records, cluster, data, _cards(studies), cap)
            before, champion = champion, settle_champion(registry, records, champion, models, cap)
            outcome = "is unchanged" if champion == before else f"is version {champion.version}"
            say(f"{plan.ended} trials have run, and the champion {outcome}.")
            records.log_card(records.sweep_id, champion)
            page = report(registry, found.name).encode()
            registry.tracker.log_files(records.sweep_id, {"report.html": page})
            return champion


@dataclass(frozen=True)
class _Running:
    turn: Turn
    proposal: Proposal
    run_id: str
    started: float


@dataclass(frozen=True)
class _Search:
    cluster: Cluster
    data: Data
    records: Records
    options: SweepOptions
    plan: Plan
    say: Callable[[str], None]

    def run(self, workers: int, on_progress: OnProgress) -> None:
        running: dict[Task[Outcome], _Running] = {}
        try:
            while True:
                with uninterrupted():  # Ctrl-C must not fall between two stores' records
                    while len(running) < workers and (turn := self.plan.next()):
                        task, trial = self._ask(turn)
                        running[task] = trial
                    if not running:
                        return
                    names = ", ".join(trial.turn.study.family.name for trial in running.values())
                    status = f"{self.plan.ended} trials done; running {names}"
                    on_progress(status, self.plan.progress)
                    if done := self.cluster.first_done(list(running), seconds=0.5):
                        self._tell(done, running.pop(done))
                    elif self.plan.overdue:
                        for task in [task for task in running if not running[task].turn.essential]:
                            self._stop(task, running.pop(task))
        finally:
            # Their studies still show them as running, so the next sweep runs them again.
            for task in running:
                task.cancel()

    def _ask(self, turn: Turn) -> tuple[Task[Outcome], _Running]:
        study, options = turn.study, self.options
        proposal = study.ask(self.records.sweep_id, turn.seconds)
        seed = options.seed * 100_000 + proposal.number
        device = "cuda" if options.gpus_per_trial else "cpu"
        task = self.cluster.submit(
            run_trial,
            self.data,
            study.family,
            proposal.settings,
            Budget(seed=seed, seconds=turn.seconds, device=device),
            [] if options.random else study.median_curve(turn.seconds),
            options.cpus_per_trial,
            cpus=options.cpus_per_trial,
            gpus=options.gpus_per_trial,
        )
        family = study.family.name
        params = {f"{family}.{name}": value for name, value in proposal.settings.items()}
        params |= {"family": family, "seed": seed, "trial_seconds": turn.seconds or "unlimited"}
        started = time.monotonic()
        run_id = self.records.start(f"{family} {proposal.number}", params)
        return task, _Running(turn, proposal, run_id, started)

    def _tell(self, task: Task[Outcome], trial: _Running) -> None:
        study, proposal, tracker = trial.turn.study, trial.proposal, self.records.tracker
        seconds = time.monotonic() - trial.started
        name = f"{study.family.name} {proposal.number}"
        try:
            outcome = task.result()
        except TaskError as error:
            tracker.log_files(trial.run_id, {"error.txt": error.details.encode()})
            tracker.end_run(trial.run_id, "FAILED", str(error))
            study.fail(proposal, str(error))
            self.plan.record(study, seconds, failed=True)
            self.say(f"{name} failed: {error}")
            return
        self.records.log_training(trial.run_id, outcome)
        if outcome.scored is None:
            tracker.end_run(trial.run_id, "KILLED", "Pruned: behind its family's median curve.")
            study.tell(proposal, outcome.curve, None)
        else:
            card = self.records.log_scored(
                trial.run_id, study.family.name, proposal.settings, outcome.scored
            )
            if all(card.validation_nmse_db < old.validation_nmse_db for old in study.cards()):
                self.say(f"{name}: {card.validation_nmse_db:.2f} dB on validation data")
            study.tell(proposal, outcome.curve, card)
            tracker.end_run(trial.run_id)  # last, so that no finished run is ever run again
        self.plan.record(study, seconds, failed=False)

    def _stop(self, task: Task[Outcome], trial: _Running) -> None:
        task.cancel()
        self.records.tracker.end_run(trial.run_id, "KILLED", "The sweep's time ran out.")
        trial.turn.study.tell(trial.proposal, [], None)


def _cards(studies: list[Study]) -> list[Card]:
    return [card for study in studies for card in study.cards()]


def _check_size(dataset: DatasetVersion) -> DatasetVersion:
    sizes = {name: dataset.splits[name] for name in ("train", "validation", "test")}
    if min(sizes.values()) < _FEWEST_IN_A_SPLIT:
        have = ", ".join(f"{count} for {name}" for name, count in sizes.items())
        raise InputError(
            f"{dataset.reference} has too few trajectories for a sweep: {have}. Each split needs "
            f"at least {_FEWEST_IN_A_SPLIT}, which takes about 20 in all"
        )
    return dataset
