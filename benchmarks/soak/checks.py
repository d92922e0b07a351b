"""The soak's properties. Each function returns a line for each violation."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass

from benchmarks.soak.families import Fit

_LONGEST_SENTENCE = 400  # characters


@dataclass(frozen=True)
class StoredTrial:
    """A trial as Optuna's own client reads it."""

    family: str
    number: int
    state: str
    params: str
    value: float | None = None
    run_id: str | None = None
    seed: int | None = None
    completed: float | None = None  # `time.time`
    has_rungs: bool = False
    continues: str | None = None  # the run that it trains on from
    error: str | None = None

    def __str__(self) -> str:
        return f"{self.family} {self.number}"


@dataclass(frozen=True)
class Ending:
    """How a command ended."""

    command: str
    code: int
    said: str  # on standard error
    killed: bool = False  # by the soak

    def __str__(self) -> str:
        if self.code == 0:
            return f"{self.command} succeeded"
        if self.killed:
            return f"{self.command} was killed"
        last_line = self.said.strip().rpartition("\n")[2]
        return f"{self.command} ended with {self.code}: {last_line}"


def lost_trials(
    finished: Iterable[StoredTrial],
    trials: Sequence[StoredTrial],
    run_statuses: Mapping[str, str],
    deleted_runs: Collection[str],
) -> list[str]:
    """Each trial that was ever seen `finished` is still so in both stores, and the stores agree.

    `run_statuses` has MLflow's trial runs that are not deleted, by id.
    """
    faults = []
    for trial in finished:
        status = run_statuses.get(trial.run_id or "", "gone")
        if trial not in trials:
            faults.append(f"{trial} was finished, and has changed or left its study")
        elif status != "FINISHED" and trial.run_id not in deleted_runs:
            faults.append(f"{trial} is finished, and its run is {status}")
    complete_runs = {trial.run_id for trial in trials if trial.state == "COMPLETE"}
    for run_id, status in run_statuses.items():
        if status == "FINISHED" and run_id not in complete_runs:
            faults.append(f"the run {run_id} is finished, and no study has its result")
    for trial in trials:
        # These families never fail by themselves, but three kills in a row may end a trial.
        if trial.state == "FAIL" and "attempts" not in (trial.error or ""):
            faults.append(f"{trial} failed: {trial.error}")
    return faults


def repeated_trials(
    trials: Sequence[StoredTrial], fits: Sequence[Fit], deleted_runs: Collection[str]
) -> list[str]:
    """No worker starts on a trial that is finished, and no setting is finished twice."""
    faults = []
    trained_on = {trial.continues for trial in trials}  # by a later sweep, with the same seed
    alike = defaultdict(list)
    for trial in trials:
        if trial.state != "COMPLETE" or trial.continues or trial.run_id in deleted_runs:
            continue
        # A network's first guess is tried once with rungs, and once without.
        alike[trial.family, trial.params, trial.has_rungs].append(trial)
        starts = [f.started for f in fits if (f.family, f.seed) == (trial.family, trial.seed)]
        if trial.run_id not in trained_on and max(starts, default=0) > (trial.completed or 0):
            faults.append(f"{trial} was fitted again after it had finished")
    for same in alike.values():
        if len(same) > 1:
            faults.append(f"{' and '.join(map(str, same))} have the same settings")
    return faults


def lost_versions(expected: set[int], usable: set[int]) -> list[str]:
    return [f"version {version} is gone, or does not load" for version in sorted(expected - usable)]


def unclear_endings(endings: Iterable[Ending]) -> list[str]:
    return [str(ending) for ending in endings if not _is_clear(ending)]


def _is_clear(ending: Ending) -> bool:
    if "Traceback" in ending.said:
        return False
    if ending.code == 0 or ending.killed:
        return True
    last_line = ending.said.strip().rpartition("\n")[2]
    is_sentence = last_line.startswith("Error: ") and len(last_line) <= _LONGEST_SENTENCE
    return ending.code == 1 and is_sentence
