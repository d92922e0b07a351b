"""The server's view of the registry. A thread keeps it fresh, so requests never query MLflow."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache

from chanlab.api.background import repeating
from chanlab.errors import ChanlabError
from chanlab.estimators.base import AnyEstimator
from chanlab.pipelines.estimate import warm_up
from chanlab.platform.cards import Model, Wanted
from chanlab.platform.registry import Registry, not_swept
from chanlab.radio.scenario import AnyScenario
from chanlab.radio.spec import check_name

_POLL_SECONDS = 0.5
_CACHED_MODELS = 16  # besides the champions

log = logging.getLogger(__name__)


class UnavailableError(ChanlabError):
    """The request is sound, and the server cannot serve it now."""


class ModelStore:
    def __init__(self, registry: Registry) -> None:
        self._registry = registry
        self._stamps: dict[str, object] = {}
        # Replaced whole and never changed, so that readers need no lock.
        self._models: dict[str, list[Model]] = {}
        self._champions: dict[tuple[str, str], AnyEstimator] = {}
        self._load = lru_cache(_CACHED_MODELS)(self._read)
        self.problems: dict[str, str] = {}

    @contextmanager
    def watching(self) -> Iterator[None]:
        self.refresh()
        with repeating(self.refresh, _POLL_SECONDS, "registry-watch"):
            yield

    def refresh(self) -> None:
        """Take in what has changed. Whatever cannot be read stays as it last was."""
        problems = {}
        try:
            stamps = self._registry.stamps()
        except Exception as error:  # whatever the database's driver raises
            stamps, problems["registry"] = self._stamps, type(error).__name__
        for scenario, stamp in stamps.items():
            if stamp != self._stamps.get(scenario):
                try:
                    self._take_in(scenario)
                    self._stamps[scenario] = stamp
                except Exception as error:
                    problems[scenario] = str(error).partition("\n")[0]
        self._stamps = {name: stamp for name, stamp in self._stamps.items() if name in stamps}
        self._models = {name: models for name, models in self._models.items() if name in stamps}
        for what in problems.keys() - self.problems.keys():
            log.warning("Cannot read %s, so serving what was read before: %s", what, problems[what])
        self.problems = problems

    def scenarios(self) -> list[str]:
        return sorted(self._models)

    def models(self, scenario: str) -> list[Model]:
        name = check_name(scenario)
        if models := self._models.get(name):
            return models
        if problem := self.problems.get(name):
            raise UnavailableError(f"the champion of {name} cannot be loaded: {problem}")
        raise not_swept(name, self._models)

    def scenario(self, name: str) -> AnyScenario:
        scenario: AnyScenario = self.estimator(Wanted().choose(self.models(name))).scenario
        if scenario.name != name:  # the champion was fitted on captures, under their own name
            return scenario.model_copy(update={"name": name})
        return scenario

    def estimator(self, model: Model) -> AnyEstimator:
        key = (model.scenario, model.run_id)
        try:
            return self._champions.get(key) or self._load(*key)
        except Exception as error:
            cause = error if isinstance(error, ChanlabError) else type(error).__name__
            raise UnavailableError(
                f"version {model.version} of {model.scenario} cannot be loaded: {cause}"
            ) from error

    def _read(self, scenario: str, run_id: str) -> AnyEstimator:
        return self._registry.load(next(m for m in self._models[scenario] if m.run_id == run_id))

    def _load_champion(self, champion: Model) -> AnyEstimator:
        estimator = self._registry.load(champion)
        try:
            warm_up(estimator)
        except Exception as error:  # it may still serve real signals
            log.warning(
                "A trial estimate with the champion of %s failed: %r", champion.scenario, error
            )
        return estimator

    def _take_in(self, scenario: str) -> None:
        models = self._registry.models(scenario)
        if models:
            # The champion is loaded before it is announced, so no request waits for it.
            champion = Wanted().choose(models)
            key = (scenario, champion.run_id)
            estimator = self._champions.get(key) or self._load_champion(champion)
            others = {old: kept for old, kept in self._champions.items() if old[0] != scenario}
            self._champions = others | {key: estimator}
            self._models = self._models | {scenario: models}
