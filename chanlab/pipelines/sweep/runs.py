"""The sweep's own MLflow run, and the runs that a kill leaves behind."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from chanlab.pipelines.sweep.options import SweepOptions
from chanlab.platform.datasets import DatasetVersion
from chanlab.platform.faults import as_far_as_possible, explain, is_temporary
from chanlab.platform.interrupts import uninterrupted
from chanlab.platform.locks import LockLostError
from chanlab.platform.studies import Study
from chanlab.platform.tracking import Tracker


def open_sweep_run(tracker: Tracker, dataset: DatasetVersion, options: SweepOptions) -> str:
    """Start the sweep's run, or take up the last one if the same command was cut short."""
    params = {"command": options.command(dataset.reference)}
    runs = tracker.runs(dataset.name, "sweep", dataset=dataset)
    if runs and runs[0].info.status in ("KILLED", "RUNNING") and runs[0].data.params == params:
        tracker.reopen_run(runs[0].info.run_id)
        return str(runs[0].info.run_id)
    name = f"sweep {dataset.reference}"
    return tracker.start_run(dataset.name, name, kind="sweep", params=params, dataset=dataset)


@contextmanager
def ending_runs(
    tracker: Tracker, experiment: str, sweep_id: str, studies: Sequence[Study]
) -> Iterator[None]:
    """End the sweep's run with the block, and leave no other run of a sweep marked as running.

    A sweep that was stopped from outside ends as KILLED, so that the same command resumes it.
    """
    try:
        _end_dead_runs(tracker, experiment, sweep_id, studies)
        yield
    except LockLostError:
        raise  # the runs are now another sweep's
    except BaseException as error:
        can_resume = not isinstance(error, Exception) or is_temporary(error)
        note = explain(error) or str(error)
        with uninterrupted(), as_far_as_possible():
            tracker.end_run(sweep_id, "KILLED" if can_resume else "FAILED", note)
            _end_dead_runs(tracker, experiment, sweep_id, studies)
        raise
    tracker.end_run(sweep_id)


def _end_dead_runs(
    tracker: Tracker, experiment: str, sweep_id: str, studies: Sequence[Study]
) -> None:
    """The caller has the scenario's lock and no job in flight, so none of these runs is alive."""
    finished = {card.run_id for study in studies for card in study.cards()}
    for kind in ("trial", "limit", "sweep"):
        for run in tracker.runs(experiment, kind, "RUNNING"):
            if run.info.run_id in finished:  # its study had the result
                tracker.end_run(run.info.run_id)
            elif run.info.run_id != sweep_id:
                tracker.end_run(run.info.run_id, "KILLED", "The sweep ended before this run.")
