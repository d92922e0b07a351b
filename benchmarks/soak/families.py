"""Families that note each fit as it starts: a witness that does not depend on chanlab's stores."""

import os
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from chanlab.estimators.base import Budget
from chanlab.radio.channel_set import ChannelSet
from tests.tiny import Learner, Shrunk

LEDGER_VARIABLE = "SOAK_LEDGER"
_FIT_SECONDS = 1.0


@dataclass(frozen=True)
class Fit:
    family: str
    seed: int  # which tells a family's trials apart
    started: float  # `time.time`
    pid: int


class QuickFit(Shrunk):
    name = "quick-fit"

    def fit(self, train: ChannelSet[Any], validation: ChannelSet[Any], budget: Budget) -> None:
        _note(self.name, budget)
        time.sleep(_FIT_SECONDS)


class Network(Learner):
    name = "network"

    def fit(self, train: ChannelSet[Any], validation: ChannelSet[Any], budget: Budget) -> None:
        _note(self.name, budget)
        super().fit(train, validation, budget)

    def take_step(self, home: Path) -> None:
        time.sleep(self.step_seconds)


def read_fits() -> list[Fit]:
    """Oldest first."""
    whole_lines = Path(os.environ[LEDGER_VARIABLE]).read_text().split("\n")[:-1]
    return [
        Fit(family, int(seed), float(started), int(pid))
        for family, seed, started, pid in map(str.split, whole_lines)
    ]


def _note(family: str, budget: Budget) -> None:
    with Path(os.environ[LEDGER_VARIABLE]).open("a") as ledger:
        ledger.write(f"{family} {budget.seed} {time.time()} {os.getpid()}\n")
