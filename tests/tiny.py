"""A scenario that sweeps in a second, and families that behave as a test needs."""

import os
import random
import signal
import threading
import time
from pathlib import Path

import numpy as np
import yaml

from chanlab.estimators import FloatRange, Hyperparameters
from chanlab.estimators.base import Checkpoint
from chanlab.estimators.families.ls import LeastSquares

TINY = {
    "name": "tiny",
    "grid": {"subcarriers": 24, "slots": 2},
    "antennas": 2,
    "channel": {
        "model": "tdl",
        "profiles": "TDL-A",
        "delay_spread_ns": {"min": 30, "max": 100},
        "doppler_hz": {"min": 5, "max": 100},
    },
    "snr_db": [0, 10, 20],
    "trajectories": 100,
}


def tiny_file(folder, **changes):
    path = Path(folder, "tiny.yaml")
    path.write_text(yaml.safe_dump(TINY | changes))
    return str(path)


class Shrunk(LeastSquares):
    """LS times a searched gain."""

    name = "shrunk"

    class Settings(Hyperparameters):
        gain: float = 0.9
        guard: bool = False  # it would repair what these families get wrong on purpose

    @classmethod
    def search_space(cls, scenario):
        return {"gain": FloatRange(0.1, 1.0)}

    def estimate_normalised(self, observation, noise_var):
        channel, error_var = super().estimate_normalised(observation, noise_var)
        return self.settings.gain * channel, error_var


class Broken(Shrunk):
    name = "broken"

    def fit(self, train, validation, budget):
        raise RuntimeError("it went wrong")


class NotFinite(Shrunk):
    name = "not-finite"

    def estimate_normalised(self, observation, noise_var):
        channel, error_var = super().estimate_normalised(observation, noise_var)
        return channel * float("nan"), error_var


class Learner(Shrunk):
    """Its gain grows towards the setting as it trains. It notes each step in the workspace."""

    name = "learner"
    iterative = True
    step_seconds = 0.01
    step = 0

    def fit(self, train, validation, budget):
        steps = budget.steps or max(round((budget.seconds or 0.1) / self.step_seconds), 1)
        self.step = int(budget.resume or 0)
        print(f"from step {self.step}")
        while self.step < steps:
            self.step += 1
            self.take_step(train.source.folder.parents[2])
            if self.step % max(steps // 10, 1) == 0 or self.step == steps:
                budget.save(str(self.step).encode())
                seconds = self.step * self.step_seconds
                budget.report(Checkpoint(self.step, self.step / steps, 1.0, -self.step, seconds))

    def take_step(self, home):
        time.sleep(self.step_seconds)
        with (home / "steps.txt").open("a") as notes:
            notes.write(f"{self.settings.gain} {self.step}\n")

    def tensors(self):
        return {"step": np.array([self.step])}

    def load_tensors(self, tensors):
        self.step = int(tensors["step"][0])

    def estimate_normalised(self, observation, noise_var):
        channel, error_var = super().estimate_normalised(observation, noise_var)
        return channel * (1 - 0.5 / self.step), error_var


def steps_taken(workspace):
    """Each step of each `Learner`, as its gain and the step's number."""
    lines = (workspace.home / "steps.txt").read_text().splitlines()
    return [(float(gain), int(step)) for gain, step in map(str.split, lines)]


class Waits(Learner):
    """Stands still at step 55 until the workspace has a file named `go`."""

    name = "waits"

    def take_step(self, home):
        while self.step == 55 and not (home / "go").exists():
            time.sleep(0.02)
        super().take_step(home)


class WaitsToo(Waits):
    name = "waits-too"


class Greedy(Shrunk):
    name = "greedy"

    def fit(self, train, validation, budget):
        np.empty(2**60, np.uint8)  # more than any address space, so nothing is really taken


class KilledWhenDone(Learner):
    """Saves its last state, and is then killed as the kernel does when memory runs out."""

    name = "killed-when-done"

    def fit(self, train, validation, budget):
        budget.save(b"1")
        budget.report(Checkpoint(1, 1.0, 1.0, -1.0, 0.01))
        time.sleep(0.1)  # for the messages to leave
        os.kill(os.getpid(), signal.SIGKILL)


class Stubborn(Shrunk):
    """Ignores its budget, except in its first guess."""

    name = "stubborn"
    iterative = True

    def fit(self, train, validation, budget):
        time.sleep(0 if self.settings.gain == 0.9 else 3600)


class Slow(Shrunk):
    name = "slow"

    def fit(self, train, validation, budget):
        time.sleep(0.3)


class SeemsQuick(Shrunk):
    """Its first guess is its best, and is quick after being scored but slow when timed alone."""

    name = "seems-quick"
    scored = False

    def estimate_normalised(self, observation, noise_var):
        channel, error_var = super().estimate_normalised(observation, noise_var)
        self.scored |= len(channel) > 1
        if self.settings.gain == 0.9:
            time.sleep(0 if self.scored else 0.1)
            return channel, error_var
        time.sleep(0.002)
        return channel / 2, error_var


class KillsItsWorker(Shrunk):
    """The first time that it runs on a dataset, its worker is killed while it fits or is scored."""

    def fit(self, train, validation, budget):
        mark = train.source.folder.parents[2] / f"{self.name}.killed"
        if not mark.exists():
            mark.touch()
            # Timing alone takes 0.05 s, so the trial is still running by then.
            after = random.Random(self.name).uniform(0, 0.14)
            threading.Timer(after, os.kill, (os.getpid(), signal.SIGKILL)).start()
        time.sleep(0.1)


DOOMED = [f"Doomed{number}" for number in range(10)]
globals().update(
    {
        name: type(name, (KillsItsWorker,), {"name": name.lower(), "__module__": __name__})
        for name in DOOMED
    }
)


class Deaf(Shrunk):
    name = "deaf"

    class Settings(Shrunk.Settings):
        gain: float = 0.1
