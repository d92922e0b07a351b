"""A sweep from its start to its end: data, studies, the search, the finals and the report."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from math import prod

from chanlab.pipelines.generate import OnProgress, generate, ignore_progress, resolve
from chanlab.pipelines.report import report
from chanlab.pipelines.runner.finals import hold_finals, rescore_champion
from chanlab.pipelines.runner.records import Records, card_metrics
from chanlab.pipelines.runner.runner import Resources, Runner
from chanlab.pipelines.scoring import check_size
from chanlab.pipelines.sweep.options import SweepOptions, choose_families
from chanlab.pipelines.sweep.reach import within_reach
from chanlab.pipelines.sweep.schedule import Schedule, Workers
from chanlab.pipelines.sweep.search import Search
from chanlab.pipelines.sweep.spaces import choose_spaces
from chanlab.pipelines.trial import SCORING_SECONDS, Data, score_limit
from chanlab.platform.cards import Model
from chanlab.platform.cluster import Cluster, connect
from chanlab.platform.datasets import DatasetVersion
from chanlab.platform.interrupts import uninterrupted
from chanlab.platform.locks import shared_lock
from chanlab.platform.registry import Registry
from chanlab.platform.studies import Study, open_storage
from chanlab.platform.tracking import Tracker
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
    """Sweep a preset, file or dataset, and return its champion.

    The time limit counts from `started` (`time.monotonic`), and covers generating the data.
    """
    started = started or time.monotonic()
    found = resolve(workspace, scenario)
    spec = check_size(found).scenario if isinstance(found, DatasetVersion) else found
    families = choose_families(spec, options.families, say)
    spaces = choose_spaces(spec, families, options.settings, options.space_file)
    limit = options.latency_limit
    resources = Resources(options.cpus_per_trial, options.gpus_per_trial)
    busy = f"another sweep of {found.name} is running: wait for it, or stop it"
    with shared_lock(workspace, f"sweep-{found.name}", busy), connect(workspace) as cluster:
        workers = _workers(cluster, options)
        if not isinstance(found, DatasetVersion):
            found = check_size(generate(workspace, found, on_progress))
        data = Data.of(workspace, found)
        registry = Registry(workspace)
        storage = open_storage(workspace)
        sweep_id = _sweep_run(registry.tracker, found, options)
        studies = [
            Study(
                storage,
                found,
                family,
                options.seed,
                space=spaces[family.name],
                limit=limit,
                random=options.random,
                fresh_in=sweep_id if options.fresh else None,
                reachable=within_reach(
                    family, spec, spaces[family.name], options.time_limit, resources
                ),
            )
            for family in families
        ]
        with _ending_dead_runs(registry.tracker, found.name, sweep_id, studies):
            records = Records(registry.tracker, found, sweep_id)
            records = records.with_limit(lambda: cluster.submit(score_limit, data).result())
            with Runner(cluster, data, records, resources) as runner:
                before = rescore_champion(registry, runner, SCORING_SECONDS, say)
                seconds = _seconds_to_search(options, started, len(families))
                values = prod(spec.trajectory_shape)
                schedule = Schedule(studies, options, workers, sweep_id, seconds, values)
                search = Search(schedule, runner, options.seed, say)
                search.run(on_progress)

            on_progress("Timing and registering the finalists", 1.0)
            for study in studies:
                search.stop_the_rest(study)
            cards = [card for study in studies for card in study.cards()]
            champion = hold_finals(registry, runner, cards, limit)
            unchanged = before is not None and before.version == champion.version
            outcome = "is unchanged" if unchanged else f"is version {champion.version}"
            say(f"{schedule.ended} trials have run, and the champion {outcome}.")
            registry.tracker.log_metrics(sweep_id, card_metrics(champion))
            page = report(registry, found.name).encode()
            registry.tracker.log_files(sweep_id, {"report.html": page})
            return champion


def _workers(cluster: Cluster, options: SweepOptions) -> Workers:
    """`--parallel` may be more than there is room for, which makes an autoscaler add nodes."""
    cpus = options.cpus_per_trial
    at_least = 1 if options.parallel else 0
    networks = cluster.capacity(cpus, options.gpus_per_trial, at_least)
    if options.parallel:
        return Workers(options.parallel, options.parallel, min(options.parallel, networks))
    return Workers(cluster.capacity(cpus), networks, networks)


def _seconds_to_search(options: SweepOptions, started: float, families: int) -> float | None:
    if options.time_limit is None:
        return None
    finals = _FINALS_SECONDS + _FINALS_SECONDS_PER_FAMILY * families
    return started + (1 - _FINALS_SHARE) * options.time_limit - finals - time.monotonic()


def _sweep_run(tracker: Tracker, dataset: DatasetVersion, options: SweepOptions) -> str:
    """Start the sweep's run, or take up the last one if the same command was cut short."""
    params = {"command": options.command(dataset.reference)}
    for last in tracker.runs(dataset.name, "sweep")[:1]:
        if last.info.status in ("KILLED", "RUNNING") and last.data.params == params:
            tracker.reopen_run(last.info.run_id)
            return str(last.info.run_id)
    name = f"sweep {dataset.reference}"
    return tracker.start_run(dataset.name, name, kind="sweep", params=params, dataset=dataset)


@contextmanager
def _ending_dead_runs(
    tracker: Tracker, scenario: str, sweep_id: str, studies: Sequence[Study]
) -> Iterator[None]:
    """With the scenario's lock held, a run marked as running before or after the block is dead."""

    def end_them() -> None:
        finished = {card.run_id for study in studies for card in study.cards()}
        for kind in ("trial", "limit", "sweep"):
            for run in tracker.runs(scenario, kind, "RUNNING"):
                if run.info.run_id in finished:  # its study had the result
                    tracker.end_run(run.info.run_id)
                elif run.info.run_id != sweep_id:
                    tracker.end_run(run.info.run_id, "KILLED", "The sweep ended before this run.")

    try:
        with tracker.ending(sweep_id):
            end_them()
            yield
    except BaseException:
        with uninterrupted():
            end_them()
        raise
