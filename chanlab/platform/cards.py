"""What is known about a fitted model, and how one is chosen from several."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from math import inf
from typing import Literal, Protocol, TypeVar

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from chanlab.errors import InputError, NotFoundError, suggest
from chanlab.estimators.space import Value

# A model joins the front only if it is this much faster than the last, which timing noise is not.
_FRONT_STEP = 0.8


class Card(BaseModel):
    """Stored as JSON with each finished trial and each registered version."""

    model_config = ConfigDict(frozen=True)

    format: Literal[1] = 1
    family: str
    settings: dict[str, Value]
    run_id: str
    dataset: str = Field(description="The dataset version that it was scored on, NAME@VERSION.")
    dataset_digest: str
    nmse_db: float = Field(description="The score on test data: mean NMSE over the SNR grid.")
    nmse_interval_db: list[float] = Field(
        min_length=2, max_length=2, description="The score's 95% interval."
    )
    validation_nmse_db: float = Field(description="The score on validation data, which selects.")
    snr_db: list[float]
    nmse_by_snr_db: list[float]
    validation_nmse_by_snr_db: list[float]
    latency_ms: float = Field(description="Per slot, on one thread: the median.")
    latency_p99_ms: float | None = Field(default=None, description="Its 99th percentile.")
    parameters: int
    gap_to_limit_db: float | None = Field(default=None, description="Null where there is no limit.")
    limit_kind: Literal["limit", "reference"] | None = Field(
        default=None, description="A reference, unlike the limit, can be beaten."
    )
    front_end: str | None = Field(default=None, description="The estimate that a network refines.")
    gain_over_front_end_db: float | None = Field(
        default=None, description="What the network adds to its front end, on test data."
    )
    scored_every: int = Field(
        default=1, description="Scores are of every n-th trajectory; 1 is the whole split."
    )

    def validation_at(self, snr_db: float | None) -> float:
        if snr_db is None:
            return self.validation_nmse_db
        return float(np.interp(snr_db, self.snr_db, self.validation_nmse_by_snr_db))


class Model(Card):
    """A version in the registry."""

    scenario: str
    version: int
    champion: bool = False
    promotion: str | None = Field(default=None, description="Why it last became the champion.")
    withdrawn: bool = Field(default=False, description="Replaced by hand; sweeps pass it over.")


CardT = TypeVar("CardT", bound=Card)


class Timed(Protocol):
    @property
    def latency_ms(self) -> float: ...

    @property
    def latency_p99_ms(self) -> float | None: ...


@dataclass(frozen=True)
class LatencyLimit:
    """The most that a slot may take, at the median or at the 99th percentile."""

    max_ms: float = inf
    percentile: int = 50

    @classmethod
    def given(cls, max_ms: float | None, percentile: int) -> "LatencyLimit":
        """From a command's options. Raises InputError for a percentile that cards do not have."""
        if percentile not in (50, 99):
            raise InputError(f"the latency percentile must be 50 or 99, not {percentile}")
        return cls(max_ms or inf, percentile)

    def of(self, timed: Timed) -> float:
        """The latency that is limited, in ms. For models that have only a median, it is that."""
        if self.percentile == 99 and timed.latency_p99_ms is not None:
            return timed.latency_p99_ms
        return timed.latency_ms

    def allows(self, timed: Timed, factor: float = 1.0) -> bool:
        """Whether the latency is at most `factor` times the limit."""
        return self.of(timed) <= factor * self.max_ms

    def __str__(self) -> str:
        where = " at the 99th percentile" if self.percentile == 99 else ""
        return f"{self.max_ms:g} ms{where}"


def best_first(cards: Iterable[CardT]) -> list[CardT]:
    return sorted(cards, key=lambda card: card.validation_nmse_db)


def best_of_each_family(cards: Iterable[CardT]) -> list[CardT]:
    return best_first({card.family: card for card in reversed(best_first(cards))}.values())


def front(cards: Iterable[CardT], step: float = _FRONT_STEP) -> list[CardT]:
    """The accuracy-latency front, most accurate first."""
    kept: list[CardT] = []
    for card in best_first(cards):
        if not kept or card.latency_ms < step * kept[-1].latency_ms:
            kept.append(card)
    return kept


def comparable(models: Sequence[Model]) -> list[Model]:
    """The versions scored on the champion's dataset version; others' scores do not compare."""
    reference = next((model for model in models if model.champion), models[-1])
    return [model for model in models if model.dataset == reference.dataset]


@dataclass(frozen=True)
class Wanted:
    """What a caller asks of a model. With nothing set, that is the champion."""

    family: str | None = None
    version: int | None = None
    snr_db: float | None = None
    max_latency_ms: float | None = None
    max_parameters: int | None = None

    def choose(self, models: Sequence[Model]) -> Model:
        """From one scenario's versions; NotFoundError says which constraint nothing meets."""
        scenario, left = models[0].scenario, self._named(models)
        for cost, most in (
            ("latency_ms", self.max_latency_ms),
            ("parameters", self.max_parameters),
        ):
            least = min(getattr(model, cost) for model in left)
            if most is not None and least > most:
                raise NotFoundError(
                    f"no model of {scenario} meets max_{cost}={most:g}; the least is {least:.4g}"
                )
            left = [model for model in left if most is None or getattr(model, cost) <= most]
        if self.snr_db is None and (champion := next((m for m in left if m.champion), None)):
            return champion
        return min(left, key=lambda model: model.validation_at(self.snr_db))

    def _named(self, models: Sequence[Model]) -> list[Model]:
        """Those of the version and family asked for. Withdrawn ones, only if there is no other."""
        scenario, family = models[0].scenario, self.family and self.family.lower()
        if self.version is None:
            found = comparable(models)
        elif not (found := [model for model in models if model.version == self.version]):
            raise NotFoundError(f"{scenario} has no model of version {self.version}")
        if named := [model for model in found if family in (None, model.family)]:
            return [model for model in named if not model.withdrawn] or named
        if self.version is not None:
            raise NotFoundError(
                f"version {self.version} of {scenario} is {found[0].family}, not {self.family!r}"
            )
        hint = suggest(family or "", {model.family for model in found})
        raise NotFoundError(f"{scenario} has no model of family {self.family!r}; {hint}")
