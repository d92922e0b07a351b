"""What is known about a fitted model, and how one is chosen from several."""

import hashlib
import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from math import inf
from typing import Literal, Protocol, TypeVar

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from chanlab.errors import InputError, NotFoundError, suggest
from chanlab.estimators.space import Value
from chanlab.platform.catalog import DatasetVersion
from chanlab.radio.scenario import AnyScenario

# A model joins the front only if it is this much faster than the last, which timing noise is not.
_FRONT_STEP = 0.8
# The fields of a card that MLflow also has as metrics.
_METRICS = (
    "nmse_db",
    "validation_nmse_db",
    "gap_to_limit_db",
    "gain_over_front_end_db",
    "latency_ms",
    "latency_p99_ms",
    "parameters",
    "scored_every",
)


def scenario_digest(scenario: AnyScenario) -> str:
    """A digest of how a dataset's channels are observed: the pilots, the SNR grid and the rest."""
    fields = scenario.model_dump(
        mode="json", exclude={"name", "description"}, exclude_defaults=True
    )
    return hashlib.sha256(json.dumps(fields, sort_keys=True).encode()).hexdigest()[:16]


def metrics_by_snr(name: str, snr_db: Iterable[float], values: Iterable[float]) -> dict[str, float]:
    """A curve over SNR as metrics, named like `nmse_db_at_snr/10`."""
    return {f"{name}_at_snr/{snr:g}": value for snr, value in zip(snr_db, values, strict=True)}


class Card(BaseModel):
    """A fitted model's scores and cost, stored as JSON with its trial and its version."""

    model_config = ConfigDict(frozen=True)

    format: Literal[1] = 1
    family: str
    settings: dict[str, Value]
    run_id: str
    dataset: str = Field(description="The dataset version that it was scored on, NAME@VERSION.")
    dataset_digest: str = Field(description="Of that dataset version's channels.")
    scenario_digest: str | None = Field(
        default=None, description="Of its scenario. Null for models of release 0.1.0."
    )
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
    sampling_margin_db: float = Field(
        default=0.0,
        description="If it was scored on a sample, how much worse the score on all validation "
        "data may be, at 95%.",
    )
    score_kind: Literal["truth", "blind"] = Field(
        default="truth", description="A blind score is from noisy captures, with no true channel."
    )
    resolved: bool = Field(
        default=True,
        description="False if the data cannot tell a blind error from none. The score then only "
        "ranks models, and the upper end of its interval is a bound.",
    )

    @property
    def fingerprint(self) -> str:
        """The same for a model that was fitted again and came out alike."""
        outcome = f"{self.family} {self.dataset_digest} {self.validation_nmse_db:.4f}"
        return hashlib.sha256(outcome.encode()).hexdigest()[:10]

    def is_scored_on(self, dataset: DatasetVersion) -> bool:
        """By digests, since two users of one MLflow may have different data of the same name."""
        scenario = scenario_digest(dataset.scenario)
        return self._has_data(dataset.reference, dataset.digest, scenario)

    def compares_with(self, other: "Card") -> bool:
        """Whether both were scored on the same channels, observed in the same way."""
        return self._has_data(other.dataset, other.dataset_digest, other.scenario_digest)

    def validation_at(self, snr_db: float | None) -> float:
        """The validation NMSE in dB at an SNR, or for None the mean over the SNR grid."""
        if snr_db is None:
            return self.validation_nmse_db
        return float(np.interp(snr_db, self.snr_db, self.validation_nmse_by_snr_db))

    def assured_at(self, snr_db: float | None) -> float:
        """As `validation_at`, but a score from a sample counts as the worst that it may mean."""
        return self.validation_at(snr_db) + self.sampling_margin_db

    def metrics(self) -> dict[str, float]:
        """The figures that MLflow shows for its run and its logged model."""
        headline = self.model_dump(include=set(_METRICS), exclude_none=True)
        return headline | metrics_by_snr("nmse_db", self.snr_db, self.nmse_by_snr_db)

    def _has_data(self, reference: str, digest: str, scenario: str | None) -> bool:
        if self.scenario_digest is None or scenario is None:
            return (self.dataset_digest, self.dataset) == (digest, reference)
        return (self.dataset_digest, self.scenario_digest) == (digest, scenario)


class Model(Card):
    """A version in the registry."""

    scenario: str
    version: int
    champion: bool = False
    promotion: str | None = Field(default=None, description="Why it last became the champion.")
    withdrawn: bool = Field(default=False, description="Replaced by hand; sweeps pass it over.")
    # The version that has the alias, if that is one that chanlab did not register.
    foreign_champion: int | None = Field(default=None, exclude=True)


CardT = TypeVar("CardT", bound=Card)


class Timed(Protocol):
    """A card, a trial or a measurement: whatever has a latency per slot."""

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
    """In the order of their validation scores."""
    return sorted(cards, key=lambda card: card.validation_nmse_db)


def best_of_each_family(cards: Iterable[CardT]) -> list[CardT]:
    """One card for each family, best first."""
    best: dict[str, CardT] = {}
    for card in best_first(cards):
        best.setdefault(card.family, card)
    return list(best.values())


def front(cards: Iterable[CardT], step: float = _FRONT_STEP) -> list[CardT]:
    """The accuracy-latency front, most accurate first."""
    kept: list[CardT] = []
    for card in best_first(cards):
        if not kept or card.latency_ms < step * kept[-1].latency_ms:
            kept.append(card)
    return kept


def comparable(models: Sequence[Model]) -> list[Model]:
    """The versions scored on the champion's data, or without a champion on the newest version's."""
    reference = next((model for model in models if model.champion), models[-1])
    return [model for model in models if model.compares_with(reference)]


def leading(models: Sequence[Model]) -> Model:
    """The champion, or if none of these versions is, the best that has not been withdrawn."""
    return _champion_or_best(_unless_withdrawn(comparable(models)), snr_db=None)


def foreign_champion_note(model: Model) -> str:
    """Why a scenario's champion cannot be served, for a model that has `foreign_champion`."""
    return (
        f"the alias champion of {model.scenario} is on version {model.foreign_champion}, which "
        "chanlab did not register and cannot run"
    )


@dataclass(frozen=True)
class Wanted:
    """What a caller asks of a model. With nothing set, that is the champion."""

    family: str | None = None
    version: int | None = None
    snr_db: float | None = None
    max_latency_ms: float | None = None
    max_parameters: int | None = None

    def choose(self, models: Sequence[Model]) -> Model:
        """Choose from one scenario's versions.

        Raises:
            NotFoundError: names the constraint that nothing meets. Also raised if the answer might
                be the champion, and that is a version that chanlab did not register.
        """
        if models[0].foreign_champion and self.version is None and self.family is None:
            raise NotFoundError(
                f"{foreign_champion_note(models[0])}: move the alias with `chanlab promote` or "
                "`chanlab rollback`, or ask for a version or a family"
            )
        left = _unless_withdrawn(self._of_family(self._of_version(models)))
        left = _within(left, "latency_ms", self.max_latency_ms)
        left = _within(left, "parameters", self.max_parameters)
        return _champion_or_best(left, self.snr_db)

    def _of_version(self, models: Sequence[Model]) -> list[Model]:
        if self.version is None:
            return comparable(models)
        if found := [model for model in models if model.version == self.version]:
            return found
        raise NotFoundError(f"{models[0].scenario} has no model of version {self.version}")

    def _of_family(self, models: list[Model]) -> list[Model]:
        if self.family is None:
            return models
        family = self.family.lower()
        if found := [model for model in models if model.family == family]:
            return found
        scenario = models[0].scenario
        if self.version is not None:
            raise NotFoundError(
                f"version {self.version} of {scenario} is {models[0].family}, not {self.family!r}"
            )
        hint = suggest(family, {model.family for model in models})
        raise NotFoundError(f"{scenario} has no model of family {self.family!r}; {hint}")


def _unless_withdrawn(models: list[Model]) -> list[Model]:
    """Withdrawn versions are kept only if there is no other."""
    return [model for model in models if not model.withdrawn] or models


def _within(models: list[Model], cost: str, most: float | None) -> list[Model]:
    if most is None:
        return models
    if within := [model for model in models if getattr(model, cost) <= most]:
        return within
    least = min(getattr(model, cost) for model in models)
    raise NotFoundError(
        f"no model of {models[0].scenario} meets max_{cost}={most:g}; the least is {least:.4g}"
    )


def _champion_or_best(models: list[Model], snr_db: float | None) -> Model:
    champions = [model for model in models if model.champion]
    if champions and snr_db is None:
        return champions[0]
    return min(models, key=lambda model: model.assured_at(snr_db))
