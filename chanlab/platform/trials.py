"""What a study knows of a trial, and the space that its settings come from."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import inf
from typing import Literal, NamedTuple

from pydantic import BaseModel, Field

from chanlab.estimators.base import Family
from chanlab.estimators.space import SearchSpace, Value
from chanlab.platform.cards import Card
from chanlab.radio.scenario import AnyScenario

Settings = dict[str, Value]


@dataclass(frozen=True)
class Space:
    """The settings that a study may try."""

    ranges: SearchSpace
    first_guess: Settings  # every setting; those without a range stay as they are here

    @classmethod
    def of(cls, family: Family, scenario: AnyScenario) -> "Space":
        """The family's own space, with the settings of its stages."""
        ranges = family.stage_space(scenario) | family.search_space(scenario)
        return cls(ranges, family.Settings(**family.first_guess(scenario)).model_dump())

    def fitted(self, settings: Mapping[str, Value]) -> Settings:
        """The first guess, with those of `settings` that lie in their ranges."""
        return self.first_guess | {
            name: settings[name]
            for name, allowed in self.ranges.items()
            if name in settings and settings[name] in allowed
        }


class Rung(NamedTuple):
    """A network's score after a given time of training."""

    seconds: float  # of training, in all
    nmse_db: float  # on the validation sample


class Trial(BaseModel):
    """One setting of one family. A study stores it with Optuna's trial of the same number.

    An open trial is running, waits on a rung, or was cut short. A complete one has a card.
    """

    format: Literal[1] = 1
    number: int
    settings: Settings
    state: Literal["open", "complete", "stopped", "failed"] = "open"
    sweep_id: str | None = None  # the MLflow run of the sweep that it counts for
    run_id: str | None = None  # its own MLflow run
    seed: int | None = None  # of its training
    continues: str | None = None  # the run of an earlier sweep whose checkpoint it started from
    rungs: list[Rung] = []
    steps: int | None = None  # of the optimiser so far, if the family reports them
    in_final: bool = False  # whether its latest job was a final run
    sample_nmse_db: float | None = None  # the latest score on the validation sample
    scoring_seconds: float = 0.0  # about what it would take to score the whole splits
    latency_ms: float = 0.0  # with other trials running
    latency_p99_ms: float | None = None
    card: Card | None = Field(default=None, exclude=True)

    @property
    def has_result(self) -> bool:
        """Whether it has a score, on the validation sample or on the whole splits."""
        return self.state != "failed" and (self.sample_nmse_db is not None or bool(self.card))

    @property
    def nmse_db(self) -> float:
        """What trials are ranked by. Those of format 1 studies have only their card."""
        if self.sample_nmse_db is not None:
            return self.sample_nmse_db
        return self.card.validation_nmse_db if self.card else inf


def shortfalls_db(trials: Sequence[Trial]) -> list[float | None]:
    """How far each trial is behind the best one that has trained for equally long.

    A network is compared on its last rung that another trial has reached too. Trials that were
    fitted in one go are compared with each other. A trial without a result gets None.
    """
    curves = [_curve(trial) for trial in trials]
    scores_db = defaultdict(list)
    for curve in curves:
        for rung in curve:
            scores_db[rung.seconds].append(rung.nmse_db)
    best_db = {seconds: min(scores) for seconds, scores in scores_db.items()}
    shortfalls: list[float | None] = []
    for curve in curves:
        if not curve:
            shortfalls.append(None)
            continue
        with_rivals = [rung for rung in curve if len(scores_db[rung.seconds]) > 1]
        last = with_rivals[-1] if with_rivals else curve[-1]
        shortfalls.append(last.nmse_db - best_db[last.seconds])
    return shortfalls


def _curve(trial: Trial) -> list[Rung]:
    if trial.state == "failed":
        return []
    if trial.card and not trial.rungs:
        return [Rung(inf, trial.card.validation_nmse_db)]
    return trial.rungs
