"""Which runs have files that no later sweep or training will read.

A trial's files go only if one of this workspace's studies shows that they can. So on a shared
MLflow server, the trials of another user's studies are left alone.
"""

from collections.abc import Sequence
from math import inf

from chanlab.platform.cards import LatencyLimit
from chanlab.platform.tracking.cleanup import StoredRun
from chanlab.platform.trials import Trial


def settled_runs(runs: Sequence[StoredRun], studies: Sequence[Sequence[Trial]]) -> list[StoredRun]:
    """The trials and trainings whose command is over, and will not be resumed.

    Args:
        runs: all runs on one dataset version, newest first.
        studies: the trials of each study on it.
    """
    of_studies = {trial.run_id for trials in studies for trial in trials}
    unfinished = _unfinished_commands(runs)
    settled = []
    for run in runs:
        if run.run_id in unfinished or run.parent_id in unfinished:
            continue
        is_rescored_champion = "weights_of_version" in run.params
        is_ended_trial = run.run_id in of_studies and not run.is_running
        if run.kind == "train" or is_rescored_champion or is_ended_trial:
            settled.append(run)
    return settled


def wanted_by_studies(
    runs: Sequence[StoredRun], studies: Sequence[Sequence[Trial]], registered: set[str]
) -> set[str]:
    """The runs that a later sweep may continue or register, under any latency limit.

    Args:
        registered: the runs that have a version in the registry.
    """
    whole = {run.run_id for run in runs if not (run.is_deleted or run.freed)}
    rejected = {run.run_id for run in runs if run.was_registered} - registered
    wanted: set[str | None] = set()
    for trials in studies:
        for trial in trials:
            if trial.state == "open":
                wanted.update([trial.run_id, trial.continues])
        complete = [trial for trial in trials if trial.card and trial.run_id in whole]
        # Where a user has deleted a leader's version, the next best takes its place.
        standing = [trial for trial in complete if trial.run_id not in rejected]
        wanted.update(trial.run_id for trial in _leaders(complete) + _leaders(standing))
    return {run_id for run_id in wanted if run_id}


def _unfinished_commands(runs: Sequence[StoredRun]) -> set[str]:
    """The sweeps and trainings that are running, or that the same command would take up again."""
    sweeps = [run for run in runs if run.kind == "sweep" and not run.is_deleted]
    unfinished = set()
    if sweeps and sweeps[0].status != "FINISHED":
        unfinished.add(sweeps[0].run_id)
    later_trainings = []
    for run in runs:
        if run.kind == "train" and not run.is_deleted:
            is_replaced = run.params in later_trainings
            if run.is_running or (run.status != "FINISHED" and not is_replaced):
                unfinished.add(run.run_id)
            later_trainings.append(run.params)
    return unfinished


def _leaders(complete: Sequence[Trial]) -> list[Trial]:
    """The accuracy-latency fronts: each trial that is faster than all the more accurate ones.

    A sweep continues trials by their score on the validation sample, and registers them by their
    score on the whole split. It may limit the median latency or the 99th percentile.
    """
    by_sample = sorted(complete, key=lambda trial: trial.nmse_db)
    by_split = sorted(complete, key=_split_nmse_db)
    leaders = []
    for ranking in (by_sample, by_split):
        for limit in (LatencyLimit(percentile=50), LatencyLimit(percentile=99)):
            fastest_ms = inf
            for trial in ranking:
                latency_ms = limit.of(trial.card or trial)
                if latency_ms < fastest_ms:
                    leaders.append(trial)
                    fastest_ms = latency_ms
    return leaders


def _split_nmse_db(trial: Trial) -> float:
    return trial.card.validation_nmse_db if trial.card else inf
