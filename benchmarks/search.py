"""The search against random search without pruning: five seeds, equal time, on `demo`.

    python benchmarks/search.py [SECONDS]

Prints the best validation score so far, as the mean and range over the seeds: of all families,
and of the networks alone, where pruning acts.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

from chanlab.pipelines.generate import dataset_for
from chanlab.pipelines.sweep import SweepOptions, sweep
from chanlab.platform.cluster import connect
from chanlab.platform.tracking import Tracker
from chanlab.platform.workspace import Workspace

NETWORKS = ("graphnet", "vit")
SEEDS = 5
SHARES = (0.25, 0.5, 0.75, 1.0)


def curves(home: Path, seed: int, random: bool, seconds: float) -> list[list[float]]:
    workspace = Workspace(home=home)
    dataset_for(workspace, "demo")
    options = SweepOptions(
        (*NETWORKS, "bayes"), seconds=seconds, trial_seconds=seconds / 10, seed=seed, random=random
    )
    sweep(workspace, "demo", options)
    tracker = Tracker(workspace)
    began = tracker.runs("demo", "sweep")[0].info.start_time
    runs = tracker.runs("demo", "trial", "FINISHED")
    networks = [run for run in runs if run.data.params["family"] in NETWORKS]

    def best(among: list, share: float) -> float:
        done = [run for run in among if run.info.end_time - began <= 1e3 * share * seconds]
        return min((run.data.metrics["validation_nmse_db"] for run in done), default=np.nan)

    return [[best(among, share) for share in SHARES] for among in (runs, networks)]


def main(seconds: float) -> None:
    found: dict[str, list] = {"search": [], "random": []}
    with tempfile.TemporaryDirectory() as scratch, connect(Workspace(home=Path(scratch))):
        curves(Path(scratch, "warm-up"), 0, False, 10)  # the workers import their libraries
        for seed in range(SEEDS):
            for name, results in found.items():
                results.append(
                    curves(Path(scratch, f"{name}-{seed}"), seed, name == "random", seconds)
                )
    print(f"{'after':<18}" + "".join(f"{share * seconds:>24.0f} s" for share in SHARES))
    for index, group in enumerate(("all", "networks")):
        for name, results in found.items():
            by_time = np.array(results)[:, index].T
            cells = (f"{db.mean():.2f} ({db.min():.1f} to {db.max():.1f})" for db in by_time)
            print(f"{name + ', ' + group:<18}" + "".join(f"{cell:>26}" for cell in cells))


if __name__ == "__main__":
    main(float(sys.argv[1]) if len(sys.argv) > 1 else 120)
