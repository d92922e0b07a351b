"""What happens to the stack. Each action returns a few words on what it hit."""

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from random import Random

import psutil

from benchmarks.soak.checks import StoredTrial
from benchmarks.soak.families import read_fits
from benchmarks.soak.load import Commands, Sweeps
from benchmarks.soak.stack import SCENARIO, Stack

_LONGEST_OUTAGE_SECONDS = 10.0  # and then the server's own start
_WAITS_FOR_A_WORKER = 3
_RECENT_RUNS = 6  # among which a deletion is likeliest to meet a sweep at work


@dataclass
class Scene:
    """The stack, with all that has been seen in it and all that the user has deleted."""

    stack: Stack
    commands: Commands
    sweeps: Sweeps
    finished: set[StoredTrial] = field(default_factory=set)
    versions: set[int] = field(default_factory=set)
    deleted_runs: set[str] = field(default_factory=set)
    deleted_versions: set[int] = field(default_factory=set)

    def observe(self) -> None:
        self.finished.update(trial for trial in self.stack.trials() if trial.state == "COMPLETE")
        self.versions.update(self.stack.versions())


def kill_the_driver(scene: Scene, rng: Random) -> str:
    assert scene.sweeps.driver is not None
    scene.sweeps.driver.kill()
    return "SIGKILL"


def kill_a_worker(scene: Scene, rng: Random) -> str:
    """The live one that started a fit last. Workers end with their driver, so it may wait."""
    nodes = psutil.Process(scene.stack.nodes.process.pid)
    for _ in range(_WAITS_FOR_A_WORKER):
        alive = {process.pid: process for process in nodes.children(recursive=True)}
        for fit in reversed(read_fits()):
            if fit.pid in alive:
                with suppress(psutil.NoSuchProcess):
                    alive[fit.pid].kill()
                    return f"that of {fit.family} {fit.seed}"
        scene.sweeps.wait_for_work()
    return "none is alive"


def restart_postgres(scene: Scene, rng: Random) -> str:
    mode = rng.choice(["fast", "immediate"])
    seconds = rng.uniform(0, _LONGEST_OUTAGE_SECONDS)
    scene.stack.postgres.stop(mode)
    time.sleep(seconds)
    scene.stack.postgres.start()
    return f"{mode} stop, for {seconds:.0f} s"


def restart_mlflow(scene: Scene, rng: Random) -> str:
    stopped = time.monotonic()
    scene.stack.stop_mlflow()
    time.sleep(rng.uniform(0, _LONGEST_OUTAGE_SECONDS / 2))
    scene.stack.start_mlflow()
    return f"away for {time.monotonic() - stopped:.0f} s"


def delete_a_run(scene: Scene, rng: Random) -> str:
    """Of any kind: a trial's, a sweep's or the limit's."""
    runs = scene.stack.runs()
    if rng.random() < 0.5:
        runs = runs[:_RECENT_RUNS]
    run = rng.choice(runs).info
    scene.deleted_runs.add(run.run_id)
    scene.stack.mlflow.delete_run(run.run_id)
    return f"{run.run_name}, {run.status}"


def delete_a_version(scene: Scene, rng: Random) -> str:
    """Half of the time it is the champion."""
    versions = scene.stack.versions()
    if len(versions) < 2:
        return "the last one stays"
    version = rng.choice(versions)
    champion = scene.stack.mlflow.get_registered_model(SCENARIO).aliases.get("champion")
    if champion and rng.random() < 0.5:
        version = int(champion)
    scene.deleted_versions.add(version)
    scene.stack.mlflow.delete_model_version(SCENARIO, str(version))
    return f"{version}, the champion" if str(version) == str(champion) else str(version)


def move_the_alias(scene: Scene, rng: Random) -> str:
    version = rng.choice(scene.stack.versions())
    scene.stack.mlflow.set_registered_model_alias(SCENARIO, "champion", str(version))
    return f"to version {version}"


def collect_garbage(scene: Scene, rng: Random) -> str:
    scene.commands.start("gc")
    return "started, beside the next actions"


ACTIONS: dict[str, Callable[[Scene, Random], str]] = {
    "kill the driver": kill_the_driver,
    "kill a worker": kill_a_worker,
    "restart PostgreSQL": restart_postgres,
    "restart MLflow": restart_mlflow,
    "delete a run": delete_a_run,
    "delete a version": delete_a_version,
    "move the alias": move_the_alias,
    "chanlab gc": collect_garbage,
}
