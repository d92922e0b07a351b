"""A sweep from its start to its end: data, studies, the search, the finals and the report."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from math import prod

from chanlab.pipelines.generate import OnProgress, ignore_progress
from chanlab.pipelines.report import log_report
from chanlab.pipelines.runner.finals import hold_finals, rescore_champion
from chanlab.pipelines.runner.records import Records
from chanlab.pipelines.runner.runner import Runner
from chanlab.pipelines.subject import Subject
from chanlab.pipelines.sweep.options import SweepOptions, choose_families
from chanlab.pipelines.sweep.reach import within_reach
from chanlab.pipelines.sweep.runs import ending_runs, open_sweep_run
from chanlab.pipelines.sweep.schedule import Schedule
from chanlab.pipelines.sweep.search import Search
from chanlab.pipelines.sweep.spaces import choose_spaces
from chanlab.pipelines.sweep.timetable import Timetable
from chanlab.pipelines.sweep.turns import Workers
from chanlab.pipelines.trial import SCORING_SECONDS, Data, score_limit
from chanlab.platform.cards import Model
from chanlab.platform.cluster import Cluster, connect
from chanlab.platform.locks import confirm_locks, shared_lock
from chanlab.platform.outages import patience
from chanlab.platform.registry import Registry
from chanlab.platform.studies import Study, open_storage
from chanlab.platform.workspace import Workspace

# Kept back from the time limit for timing, registering and the report.
_FINALS_SECONDS = 4.0
_FINALS_SECONDS_PER_FAMILY = 0.5
_FINALS_SHARE = 0.01


def sweep(
    workspace: Workspace,
    scenario: str,
    options: SweepOptions = SweepOptions(),  # noqa: B008 (frozen)
    on_progress: OnProgress = ignore_progress,
    say: Callable[[str], None] = lambda message: None,
    started: float | None = None,
) -> Model:
    """Search the families on a dataset, register the best models, and return the champion.

    Args:
        scenario: a preset, a scenario file, a dataset's name or NAME@VERSION.
        on_progress: is told what is happening, and the share of it that is done.
        say: is given each message for the user.
        started: when the time limit began (`time.monotonic`); by default now.

    Raises:
        ChanlabError: the input is wrong, another sweep of the scenario is running, no model
            qualifies, or a store, disk or cluster gave out. Finished trials are kept.
    """
    started = started or time.monotonic()
    subject = Subject.find(workspace, scenario)
    families = choose_families(subject.scenario, options.families, say)
    spaces = choose_spaces(subject.scenario, families, options.settings, options.space_file)
    limit = options.latency_limit
    deadline = _search_deadline(options, started, len(families))
    # Opened before any patience, so that a wrong address fails at once.
    registry = Registry(workspace)
    storage = open_storage(workspace)

    busy = f"another sweep of {subject.competes_in} is running: wait for it, or stop it"
    with (
        patience(),
        shared_lock(workspace, f"sweep-{subject.competes_in}", busy),
        connect(workspace) as cluster,
        cluster.deadline(deadline),
    ):
        cluster.capacity(options.cpus_per_trial, options.gpus_per_trial)  # raises if none can fit
        dataset = subject.dataset(on_progress)
        sweep_id = open_sweep_run(registry.tracker, dataset, options)
        say(registry.tracker.where_to_browse(dataset.name))
        kept_runs = registry.tracker.kept_runs(dataset.name)
        studies = [
            Study(
                storage,
                dataset,
                family,
                options.seed,
                space=spaces[family.name],
                limit=limit,
                random=options.random,
                fresh_in=sweep_id if options.fresh else None,
                reachable=within_reach(
                    family,
                    subject.scenario,
                    spaces[family.name],
                    options.time_limit,
                    options.resources,
                ),
                kept_runs=kept_runs,
            )
            for family in families
        ]
        with ending_runs(registry.tracker, dataset.name, sweep_id, studies):
            data = Data.of(workspace, dataset)
            records = Records(registry.tracker, dataset, sweep_id)
            records = records.with_limit(lambda: cluster.submit(score_limit, data).result())
            runner = Runner(cluster, data, records, options.resources)
            return _Sweep(registry, runner, studies, options, on_progress, say).run(deadline)


@dataclass(frozen=True)
class _Sweep:
    """A sweep whose data, studies and cluster are ready."""

    registry: Registry
    runner: Runner
    studies: Sequence[Study]
    options: SweepOptions
    on_progress: OnProgress
    say: Callable[[str], None]

    def run(self, deadline: float | None) -> Model:
        """Search until `deadline`, register and promote the best, and return the champion."""
        records = self.runner.records
        with self.runner:
            before = rescore_champion(self.registry, self.runner, SCORING_SECONDS, self.say)
            trials = self._search(deadline)

        self.on_progress("Timing and registering the finalists", 1.0)
        confirm_locks()
        cards = [card for study in self.studies for card in study.cards()]
        limit = self.options.latency_limit
        champion = hold_finals(self.registry, self.runner, cards, limit, say=self.say)
        if champion.champion and (before is None or before.version != champion.version):
            self.say(f"{trials} trials have run, and the champion is version {champion.version}.")
        else:
            self.say(f"{trials} trials have run, and the champion is unchanged.")
        records.tracker.log_metrics(records.parent_id, champion.metrics())
        log_report(self.registry, records.dataset.competes_in, records.parent_id, self.say)
        return champion

    def _search(self, deadline: float | None) -> int:
        """Returns how many trials the sweep has had."""
        records = self.runner.records
        schedule = Schedule(
            self.studies,
            self.options,
            workers=partial(_workers, self.runner.cluster, self.options),
            sweep_id=records.parent_id,
            timetable=Timetable(_seconds_until(deadline), time.monotonic),
            values=prod(records.dataset.scenario.trajectory_shape),
        )
        search = Search(schedule, self.runner, self.options.seed, self.say)
        search.run(self.on_progress)
        for study in self.studies:
            search.stop_the_rest(study)
        return schedule.ended


def _workers(cluster: Cluster, options: SweepOptions) -> Workers:
    """`--parallel` may be more than there is room for, which makes an autoscaler add nodes."""
    networks = cluster.capacity(options.cpus_per_trial, options.gpus_per_trial)
    if options.parallel:
        return Workers(options.parallel, options.parallel, min(options.parallel, networks))
    return Workers(cluster.capacity(options.cpus_per_trial), networks, networks)


def _search_deadline(options: SweepOptions, started: float, families: int) -> float | None:
    """When the last job should end (`time.monotonic`). None if only trials are counted."""
    if options.time_limit is None:
        return None
    finals_seconds = _FINALS_SECONDS + _FINALS_SECONDS_PER_FAMILY * families
    return started + (1 - _FINALS_SHARE) * options.time_limit - finals_seconds


def _seconds_until(deadline: float | None) -> float | None:
    return None if deadline is None else deadline - time.monotonic()
