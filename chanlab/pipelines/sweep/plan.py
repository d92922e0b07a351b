"""Which families take part, whose turn it is, and how long a trial gets."""

import shlex
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import inf, log10

from chanlab.errors import InputError
from chanlab.estimators.base import Family
from chanlab.estimators.families import BASELINES, find_family, installed_families
from chanlab.platform.studies import Study
from chanlab.radio.scenario import AnyScenario

DEFAULT_SECONDS = 300.0
_SHORTEST_TRIAL_SECONDS = 3.0
_FAILURES_IN_A_ROW = 3
# Trials without a gain after which a family's share of the time is halved.
_PATIENCE = 4
_GAIN_DB = 0.02
# How much slower a model may seem while other trials run than it will when it is timed alone.
_CROWDING = 1.5
# Times the latency limit, from which other settings or a quieter host may still bring a model in.
WITHIN_REACH = 3.0


@dataclass(frozen=True)
class SweepOptions:
    """With neither `trials` nor `seconds`, a sweep takes five minutes."""

    families: tuple[str, ...] = ()  # names or module:Class paths; none means all that fit
    trials: int | None = None
    seconds: float | None = None
    trial_seconds: float | None = None
    max_latency_ms: float | None = None
    seed: int = 0
    cpus_per_trial: int = 1
    gpus_per_trial: float = 0
    random: bool = False  # plain random search without pruning, to compare the search with

    @property
    def time_limit(self) -> float | None:
        return self.seconds or (None if self.trials else DEFAULT_SECONDS)

    def command(self, scenario: str) -> str:
        """The command line that asks for this sweep."""
        flags = {
            "--families": ",".join(self.families),
            "--trials": self.trials,
            "--time": self.seconds and f"{self.seconds:g}s",
            "--trial-time": self.trial_seconds and f"{self.trial_seconds:g}s",
            "--max-latency-ms": self.max_latency_ms,
            "--seed": self.seed,
            "--cpus-per-trial": self.cpus_per_trial > 1 and self.cpus_per_trial,
            "--gpus-per-trial": self.gpus_per_trial,
        }
        words = [str(word) for flag, value in flags.items() if value for word in (flag, value)]
        return shlex.join(["chanlab", "sweep", scenario, *words])


def choose_families(
    scenario: AnyScenario, asked: Sequence[str], say: Callable[[str], None]
) -> list[Family]:
    """The families asked for and the baselines, quick ones first."""
    chosen = {family.name: family for family in map(find_family, asked)}
    for family in chosen.values():
        family(scenario)  # raises if it cannot handle the scenario
    refusals = []
    for name in BASELINES if asked else installed_families():
        family = find_family(name)
        if not (reason := family.why_not(scenario)):
            chosen.setdefault(name, family)
        elif isinstance(scenario, family.scenario_type):
            refusals.append(f"{name} cannot handle {scenario.name}: {reason}")
    if not chosen:
        raise InputError(refusals[0] if refusals else f"no family can handle {scenario.name}")
    for refusal in refusals:
        say(refusal)
    return sorted(
        chosen.values(), key=lambda family: (family.name not in BASELINES, family.iterative)
    )


@dataclass(frozen=True)
class Turn:
    study: Study
    seconds: float | None
    essential: bool  # a family's first result, which may overrun the deadline


@dataclass(frozen=True)
class _Standing:
    nmse_db: float  # what the family is ranked by
    history_db: list[float]  # what its trials are trying to lower, oldest first


class Plan:
    """Every family's first guess runs first. Then time is shared by rank: 1, 1/4, 1/9, ..."""

    def __init__(
        self,
        studies: Sequence[Study],
        options: SweepOptions,
        workers: int,
        deadline: float | None,
        ended: int,
    ) -> None:
        self._studies, self._options, self._workers = studies, options, workers
        self._deadline = deadline
        self.started = self.ended = ended
        self._untried = [study for study in studies if not study.cards()]
        self._total = options.trials and max(options.trials, ended + len(self._untried))
        self._spent: dict[Study, float] = defaultdict(float)
        self._last_seconds: dict[Study, float] = {}
        self._failures: Counter[Study] = Counter()
        self._duration = max(self._remaining(), _SHORTEST_TRIAL_SECONDS)
        # Trials of equal length, so that their curves compare; first guesses take about half.
        networks = sum(study.family.iterative for study in studies)
        share = min(workers / max(1.8 * networks, 6), 0.5)
        self._slice = options.trial_seconds or (
            deadline and max(self._duration * share, _SHORTEST_TRIAL_SECONDS)
        )

    @property
    def progress(self) -> float:
        by_time = 1 - self._remaining() / self._duration if self._deadline else 0.0
        return max(by_time, self.ended / self._total if self._total else 0.0)

    @property
    def overdue(self) -> bool:
        """Whether trials that are still running should be given up. They get 3% of grace."""
        return bool(self._deadline and time.monotonic() > self._deadline + 0.03 * self._duration)

    def next(self) -> Turn | None:
        """The next trial, or None if none should start now."""
        if self._untried:
            rounds = -(-len(self._untried) // self._workers)
            turn = Turn(self._untried.pop(0), self._seconds(rounds), essential=True)
        elif self.started != self._total and (study := self._most_deserving()):
            turn = Turn(study, self._seconds(1), essential=False)
        else:
            return None
        self.started += 1
        self._spent[turn.study] += self._expected(turn.study)
        return turn

    def record(self, study: Study, seconds: float, failed: bool) -> None:
        self.ended += 1
        self._spent[study] += seconds - self._expected(study)
        self._last_seconds[study] = seconds
        self._failures[study] = self._failures[study] + 1 if failed else 0

    def _remaining(self) -> float:
        return max(self._deadline - time.monotonic(), 0.0) if self._deadline else inf

    def _seconds(self, rounds: int) -> float | None:
        if not self._slice:
            return None
        return min(self._slice, max(self._remaining() / rounds, _SHORTEST_TRIAL_SECONDS))

    def _expected(self, study: Study) -> float:
        if study.family.iterative and self._slice:
            return self._slice
        return self._last_seconds.get(study, 1.0)

    def _most_deserving(self) -> Study | None:
        standings = {study: self._standing(study) for study in self._studies}
        ranked = sorted(self._studies, key=lambda study: standings[study].nmse_db)
        debts = {
            study: (self._spent[study] + self._expected(study))
            / (1 if self._options.random else _share(rank, standings[study].history_db))
            for rank, study in enumerate(ranked, 1)
            if self._can_run(study)
        }
        return min(debts, key=lambda study: (not study.waiting(), debts[study]), default=None)

    def _can_run(self, study: Study) -> bool:
        # A network can be given less time, but below a third it has little chance.
        needed = self._expected(study) / (3 if study.family.iterative else 1)
        failing = self._failures[study] >= _FAILURES_IN_A_ROW
        return needed < self._remaining() and not failing and not study.exhausted()

    def _standing(self, study: Study) -> _Standing:
        limit, cards = self._options.max_latency_ms or inf, study.cards()
        reachable = [card for card in cards if card.latency_ms <= WITHIN_REACH * limit]
        if reachable and all(card.latency_ms > _CROWDING * limit for card in reachable):
            # Until one of its trials is quick enough, to be quicker is this family's gain.
            best_db = min(card.validation_nmse_db for card in reachable)
            return _Standing(best_db, [10 * log10(card.latency_ms) for card in cards])
        scores = [
            card.validation_nmse_db if card.latency_ms <= _CROWDING * limit else inf
            for card in cards
        ]
        return _Standing(min(scores, default=inf), scores)


def _share(rank: int, history_db: Sequence[float]) -> float:
    best_db = min(history_db, default=0.0)
    last_gain = next((i for i, db in enumerate(history_db, 1) if db <= best_db + _GAIN_DB), 0)
    return 0.5 ** min((len(history_db) - last_gain) / _PATIENCE, 1000) / rank**2
