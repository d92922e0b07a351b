"""Disturb a team's stack at random, and check that nothing is lost.

    python -m benchmarks.soak [--actions 100] [--seed 0] [--keep FOLDER]

It starts PostgreSQL, MLflow, a Ray cluster of two workers and the API on loopback, and keeps sweeps
and requests going. The seed fixes the actions and the pauses between them; what each action hits
depends on the machine's speed. It exits with 1 unless all of these hold:

1. No finished trial that the user did not delete is lost or repeated.
2. No request fails. The scenario always has a model, since its last version is never deleted.
3. Every command ends with success or with one clear sentence.
"""

import argparse
import random
import sys
import tempfile
import time
from collections import Counter
from contextlib import ExitStack
from pathlib import Path

from benchmarks.soak import checks
from benchmarks.soak.actions import ACTIONS, Scene
from benchmarks.soak.families import read_fits
from benchmarks.soak.load import Commands, Requests, Sweeps
from benchmarks.soak.stack import running_stack

_LONGEST_PAUSE_SECONDS = 4.0
_SHARE_AT_ONCE = 0.25  # of the actions follow the last one without waiting for a fit to start


def soak(folder: Path, actions: int, seed: int) -> bool:
    """Returns whether all three properties held."""
    rng = random.Random(seed)
    started = time.monotonic()
    with running_stack(folder) as stack:
        commands = Commands(folder / "commands")
        sweeps = Sweeps(commands)
        sweeps.must_succeed(stack.scenario_file)
        scene = Scene(stack, commands, sweeps)
        with Requests(stack.start_api()) as requests:
            with sweeps.back_to_back():
                for number in range(1, actions + 1):
                    if rng.random() > _SHARE_AT_ONCE:
                        sweeps.wait_for_work()
                    time.sleep(rng.uniform(0, _LONGEST_PAUSE_SECONDS))
                    name = rng.choice(list(ACTIONS))
                    scene.observe()
                    detail = ACTIONS[name](scene, random.Random(rng.random()))
                    elapsed = time.monotonic() - started
                    print(f"{number:3} {elapsed:5.0f} s  {name}: {detail}", flush=True)
            commands.wait_for_all()
            sweeps.must_succeed(stack.scenario_file)
        scene.observe()
        trials = stack.trials()
        runs = stack.run_statuses()
        faults = {
            "trials": [
                *checks.lost_trials(scene.finished, trials, runs, scene.deleted_runs),
                *checks.repeated_trials(trials, read_fits(), scene.deleted_runs),
                *checks.lost_versions(
                    scene.versions - scene.deleted_versions, stack.usable_versions()
                ),
            ],
            "requests": requests.failures,
            "commands": checks.unclear_endings(commands.ended),
        }

    print(f"\n{actions} actions with seed {seed} in {(time.monotonic() - started) / 60:.1f} min")
    print(f"{len(scene.finished)} finished trials, {requests.sent} requests, and these commands:")
    for ending, count in Counter(map(str, commands.ended)).most_common():
        print(f"  {count:3} {ending}")
    for kind, found in faults.items():
        print(f"Faults in {kind}: {len(found)}")
        for fault, count in Counter(found).items():
            print(f"  {count:3} {fault}")
    return not any(faults.values())


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--actions", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--keep", type=Path, help="a new folder in which to keep the logs")
    asked = parser.parse_args()
    with ExitStack() as cleanup:
        if asked.keep:
            folder = asked.keep.resolve()
            folder.mkdir(parents=True)
        else:
            folder = Path(cleanup.enter_context(tempfile.TemporaryDirectory()))
        held = soak(folder, asked.actions, asked.seed)
    sys.exit(0 if held else 1)


if __name__ == "__main__":
    main()
