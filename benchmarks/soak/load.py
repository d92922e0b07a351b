"""What goes on all the while: sweeps, other commands, and requests to the API."""

import io
import subprocess
import threading
import time
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from itertools import count, cycle
from pathlib import Path
from typing import Self

import httpx
import numpy as np

from benchmarks.soak.checks import Ending
from benchmarks.soak.families import read_fits
from benchmarks.soak.stack import SCENARIO
from chanlab.api.bodies import write_npy
from chanlab.radio.arrays import white_noise
from tests.machine import CHANLAB

_FAMILIES = "--families=benchmarks.soak.families:QuickFit,benchmarks.soak.families:Network"
# Sweeps take turns: one that counts its trials, and one with rungs and final runs.
_BUDGETS = (("--trials=16", "--trial-time=1s"), ("--time=45s", "--trial-time=0.5s"))
_HANG_SECONDS = 900  # a command that takes longer is stopped, and counts as a fault
_REQUEST_PAUSE_SECONDS = 0.1
_REQUEST_TIMEOUT_SECONDS = 30


class Command:
    """A running `chanlab` command, whose messages go to a file."""

    def __init__(self, words: tuple[str, ...], log: Path) -> None:
        self._name = words[0]
        self._log = log
        self._killed = False
        with log.open("w") as said:
            self._process = subprocess.Popen(
                [*CHANLAB, *words], stdout=subprocess.DEVNULL, stderr=said
            )

    def kill(self) -> None:
        self._killed = True
        self._process.kill()

    def wait(self) -> Ending:
        try:
            self._process.wait(_HANG_SECONDS)
        except subprocess.TimeoutExpired:
            self._process.kill()
        return Ending(self._name, self._process.wait(), self._log.read_text(), self._killed)


class Commands:
    """Starts commands, and collects how they ended in `ended`."""

    def __init__(self, logs: Path) -> None:
        logs.mkdir()
        self.ended: list[Ending] = []
        self._logs = logs
        self._numbers = count(1)
        self._waiters = ThreadPoolExecutor()
        self._endings: list[Future[Ending]] = []

    def start(self, *words: str) -> tuple[Command, Future[Ending]]:
        command = Command(words, self._logs / f"{next(self._numbers):03}-{words[0]}.txt")

        def wait() -> Ending:
            ending = command.wait()
            self.ended.append(ending)
            return ending

        future = self._waiters.submit(wait)
        self._endings.append(future)
        return command, future

    def wait_for_all(self) -> None:
        for ending in self._endings:
            ending.result()


class Sweeps:
    """One sweep after another. One that does not succeed is given again, as a user would."""

    def __init__(self, commands: Commands) -> None:
        self.driver: Command | None = None
        self._commands = commands
        self._budgets = cycle(_BUDGETS)
        self._budget = next(self._budgets)

    def must_succeed(self, scenario: str) -> None:
        """Run a sweep that nothing disturbs."""
        ending = self._run(scenario)
        if ending.code != 0:
            raise SystemExit(f"An undisturbed sweep failed:\n{ending.said}")

    @contextmanager
    def back_to_back(self) -> Iterator[None]:
        """At the end of the block, the last sweep runs to its end."""
        stop = threading.Event()

        def repeat() -> None:
            while not stop.is_set():
                self._run(SCENARIO)

        with ThreadPoolExecutor(1) as thread:
            repeating = thread.submit(repeat)
            try:
                yield
            finally:
                stop.set()
            repeating.result()

    def wait_for_work(self) -> None:
        """Until a fit starts or a command ends, so that the actions do not starve the sweeps."""
        before = (len(read_fits()), len(self._commands.ended))
        while (len(read_fits()), len(self._commands.ended)) == before:
            time.sleep(0.1)

    def _run(self, scenario: str) -> Ending:
        self.driver, future = self._commands.start("sweep", scenario, _FAMILIES, *self._budget)
        ending = future.result()
        if ending.code == 0:
            self._budget = next(self._budgets)
        return ending


class Requests:
    """Asks the API for an estimate about ten times a second, for the length of a `with` block."""

    def __init__(self, url: str) -> None:
        self.sent = 0
        self.failures: list[str] = []
        self._url = f"{url}/estimate?scenario={SCENARIO}&noise_var=0.1"
        self._stop = threading.Event()
        self._thread = ThreadPoolExecutor(1)

    def __enter__(self) -> Self:
        self._sending = self._thread.submit(self._send)
        return self

    def __exit__(self, *error: object) -> None:
        self._stop.set()
        self._sending.result()

    def _send(self) -> None:
        # [batch, slot, antenna, pilot symbol, pilot subcarrier]
        body = write_npy(white_noise(np.random.default_rng(0), (1, 1, 2, 2, 8)))
        with httpx.Client(trust_env=False, timeout=_REQUEST_TIMEOUT_SECONDS) as client:
            while not self._stop.wait(_REQUEST_PAUSE_SECONDS):
                self.sent += 1
                try:
                    reply = client.post(self._url, content=body)
                except httpx.TransportError as error:
                    self.failures.append(repr(error))
                    continue
                if reply.status_code != 200:
                    self.failures.append(f"{reply.status_code} {reply.text}")
                elif not np.isfinite(np.load(io.BytesIO(reply.content))).all():
                    self.failures.append("an estimate that is not finite")
