"""The search against random search, and against the first guess trained for the whole time.

    python benchmarks/search.py [--seconds 150] [--workers 2] [--seeds 0 1 2] [--methods ...]

Each method gets the same time, for `graphnet` behind `ls` on `demo`, with a space far wider than
the family's own. No baseline takes part. Random search trains each setting for a fifth of the time.
The first guess can use only one worker. It prints scores on test data, and takes 30 minutes.
"""

import argparse
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np

from chanlab.estimators import find_family
from chanlab.pipelines.generate import dataset_for
from chanlab.pipelines.sweep import SweepOptions, sweep
from chanlab.pipelines.train import TrainOptions, train
from chanlab.platform.cards import Model
from chanlab.platform.cluster import connect
from chanlab.platform.workspace import Workspace

FAMILY = "graphnet"
SPACE = """
graphnet:
  front_end: ls
  width: {min: 4, max: 128, log: true}
  neighbours: {min: 1, max: 32, log: true}
  batch_size: {min: 1, max: 32, log: true}
  learning_rate: {min: 1e-4, max: 0.3, log: true}
"""
POOR_GUESS = {"width": 4, "neighbours": 1, "batch_size": 32, "learning_rate": 1e-4}


def search(workspace: Workspace, seconds: float, seed: int, random: bool = False) -> Model:
    space = workspace.home / "space.yaml"
    space.write_text(SPACE)
    options = SweepOptions(
        (FAMILY,), seconds=seconds, seed=seed, random=random, space_file=str(space)
    )
    with patch("chanlab.pipelines.sweep.options.BASELINES", ()):
        return sweep(workspace, "demo", options)


def search_from_poor_guess(workspace: Workspace, seconds: float, seed: int) -> Model:
    with patch.object(find_family(FAMILY), "first_guess", lambda *_: dict(POOR_GUESS)):
        return search(workspace, seconds, seed)


def first_guess(workspace: Workspace, seconds: float, seed: int) -> Model:
    options = TrainOptions(FAMILY, settings=("front_end=ls",), seconds=seconds, seed=seed)
    return train(workspace, "demo", options)


METHODS: dict[str, Callable[[Workspace, float, int], Model]] = {
    "search": search,
    "poor-guess": search_from_poor_guess,
    "random": partial(search, random=True),
    "first-guess": first_guess,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=150)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    asked = parser.parse_args()

    scores: dict[str, list[float]] = {name: [] for name in asked.methods}
    with tempfile.TemporaryDirectory() as scratch:
        warm_up = Workspace(home=Path(scratch, "warm-up"))
        with connect(warm_up, asked.workers):
            train(warm_up, "demo", TrainOptions(FAMILY, steps=1))  # imports the libraries
            for seed in asked.seeds:
                for name in asked.methods:
                    workspace = Workspace(home=Path(scratch, f"{name}-{seed}"))
                    dataset_for(workspace, "demo")
                    model = METHODS[name](workspace, asked.seconds, seed)
                    scores[name].append(model.nmse_db)
                    settings = ", ".join(f"{key} {model.settings[key]:.2g}" for key in POOR_GUESS)
                    print(f"seed {seed}, {name}: {model.nmse_db:.2f} dB; {settings}", flush=True)
    for name, nmse_db in scores.items():
        print(f"{name:<12} {np.mean(nmse_db):.2f} dB ({min(nmse_db):.2f} to {max(nmse_db):.2f})")


if __name__ == "__main__":
    main()
