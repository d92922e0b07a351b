"""The server's view of the registry. A thread keeps it fresh, so no champion waits for MLflow."""

import asyncio
import logging
import time
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from threading import Lock

from chanlab.api.background import repeating
from chanlab.errors import ChanlabError
from chanlab.estimators.base import AnyEstimator
from chanlab.pipelines.estimate import warm_up
from chanlab.platform.cards import Model, foreign_champion_note, leading
from chanlab.platform.faults import first_line
from chanlab.platform.files import unpack_estimator
from chanlab.platform.registry import Registry, not_swept
from chanlab.radio.scenario import AnyScenario
from chanlab.radio.spec import check_name

_POLL_SECONDS = 0.5
_SILENT_SECONDS = 3.0  # of waiting for MLflow's answer to a poll, after which it counts as down
_LOADING_CHECK_SECONDS = 0.01
_CACHED_MODELS = 16  # besides the champions

log = logging.getLogger(__name__)


class UnavailableError(ChanlabError):
    """The request is sound, and the server cannot serve it now."""


class NotLoadedError(Exception):
    """The chosen model is not in memory. Await `ModelStore.load`, and try again."""

    def __init__(self, model: Model) -> None:
        super().__init__(f"version {model.version} of {model.scenario} is not loaded")
        self.model = model


@dataclass(frozen=True)
class _Served:
    """A scenario's versions, with its leading one loaded."""

    models: list[Model]
    leader: Model
    estimator: AnyEstimator
    experiment_id: str | None  # of its runs in MLflow


class ModelStore:
    """Every scenario's versions, the champions' estimators, and those that were used last.

    Attributes:
        problems: what the last refresh could not read, by scenario or as "registry".
    """

    def __init__(self, registry: Registry) -> None:
        self.problems: dict[str, str] = {}
        self._registry = registry
        self._stamps: dict[str, object] = {}
        self._polling_since: float | None = None  # `time.monotonic`, while a poll is unanswered
        # Replaced whole and never changed, so that readers need no lock.
        self._served: dict[str, _Served] = {}
        # The other models, by run, least recently used first.
        self._cache: dict[str, AnyEstimator] = {}
        self._cache_lock = Lock()
        self._loader = ThreadPoolExecutor(1, thread_name_prefix="model-loader")

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Read the registry now, and again and again during the block."""
        self.refresh()
        try:
            with repeating(self.refresh, _POLL_SECONDS, "registry-watch"):
                yield
        finally:
            self._loader.shutdown(wait=False, cancel_futures=True)

    def refresh(self) -> None:
        """Take in what has changed. Whatever cannot be read stays as it last was."""
        problems = {}
        try:
            with self._polling():
                stamps = self._registry.stamps()
        except Exception as error:  # whatever the database's driver raises
            stamps = self._stamps
            problems["registry"] = type(error).__name__
        for scenario, stamp in stamps.items():
            if stamp != self._stamps.get(scenario):
                try:
                    self._take_in(scenario)
                    self._stamps[scenario] = stamp
                except Exception as error:
                    problems[scenario] = first_line(error)
        if "registry" not in problems:
            self._stamps = {name: old for name, old in self._stamps.items() if name in stamps}
            self._served = {name: old for name, old in self._served.items() if name in stamps}
        for what in problems.keys() - self.problems.keys():
            log.warning("Cannot read %s, so serving what was read before: %s", what, problems[what])
        self.problems = problems

    def registry_is_down(self) -> bool:
        """Whether MLflow failed the last poll, or is not answering this one."""
        since = self._polling_since
        is_silent = since is not None and time.monotonic() - since > _SILENT_SECONDS
        return is_silent or "registry" in self.problems

    def is_stale(self) -> bool:
        """Whether what is served may differ from what the registry says."""
        foreign = any(served.leader.foreign_champion for served in self._served.values())
        return self.registry_is_down() or bool(self.problems) or foreign

    def scenarios(self) -> list[str]:
        return sorted(self._served)

    def leaders(self) -> list[Model]:
        """Each scenario's champion, or its best model if no version is the champion."""
        return [served.leader for _, served in sorted(self._served.items())]

    def models(self, scenario: str) -> list[Model]:
        """Raises NotFoundError if the scenario has none, or UnavailableError if none is loaded."""
        return self._find(scenario).models

    def scenario(self, name: str) -> AnyScenario:
        """What the scenario's champion was fitted on."""
        scenario: AnyScenario = self._find(name).estimator.scenario
        if scenario.name != name:  # the champion was fitted on captures, under their own name
            return scenario.model_copy(update={"name": name})
        return scenario

    def experiment_id(self, scenario: str) -> str | None:
        """Of the scenario's runs in MLflow, if it has any."""
        return self._find(scenario).experiment_id

    def estimator(self, model: Model) -> AnyEstimator:
        """Never waits: a model that is not in memory raises NotLoadedError."""
        served = self._served.get(model.scenario)
        if served and served.leader.run_id == model.run_id:
            return served.estimator
        with self._cache_lock:
            if model.run_id not in self._cache:
                raise NotLoadedError(model)
            self._cache[model.run_id] = self._cache.pop(model.run_id)
            return self._cache[model.run_id]

    async def load(self, model: Model) -> None:
        """Bring a model into memory, in a thread that estimates nothing.

        Raises:
            UnavailableError: if it cannot be read, or as soon as MLflow counts as down.
        """
        failure = f"version {model.version} of {model.scenario} cannot be loaded"
        loading: Future[None] | None = None
        while not self.registry_is_down():
            loading = loading or self._loader.submit(self._read, model)
            if not loading.done():
                await asyncio.sleep(_LOADING_CHECK_SECONDS)
            elif error := loading.exception():
                cause = error if isinstance(error, ChanlabError) else type(error).__name__
                raise UnavailableError(f"{failure}: {cause}") from error
            else:
                return
        if loading:
            loading.cancel()
        raise UnavailableError(f"{failure}: MLflow does not answer")

    @contextmanager
    def _polling(self) -> Iterator[None]:
        self._polling_since = time.monotonic()
        try:
            yield
        finally:
            self._polling_since = None

    def _find(self, scenario: str) -> _Served:
        name = check_name(scenario)
        if served := self._served.get(name):
            return served
        if problem := self.problems.get(name):
            raise UnavailableError(f"the champion of {name} cannot be loaded: {problem}")
        raise not_swept(name, self._served)

    def _read(self, model: Model) -> None:
        if model.run_id not in self._cache:  # an earlier request may have brought it in
            self._remember(model, self._registry.load(model))

    def _remember(self, model: Model, estimator: AnyEstimator) -> None:
        with self._cache_lock:
            self._cache[model.run_id] = estimator
            if len(self._cache) > _CACHED_MODELS:
                del self._cache[next(iter(self._cache))]

    def _take_in(self, scenario: str) -> None:
        with self._polling():
            models = self._registry.models(scenario)
            experiment_id = self._registry.tracker.experiment_id(scenario)
        before = self._served.get(scenario)
        if not models:
            self._served = {name: old for name, old in self._served.items() if name != scenario}
            return
        leader = leading(models)
        if leader.foreign_champion:
            log.warning("Refusing requests for a champion: %s", foreign_champion_note(leader))
        # The champion is loaded before it is announced, so no request waits for it.
        if before and before.leader.run_id == leader.run_id:
            estimator = before.estimator
        else:
            estimator = self._load_and_warm_up(leader)
            if before:
                self._remember(before.leader, before.estimator)  # requests may have chosen it
        served = _Served(models, leader, estimator, experiment_id)
        self._served = self._served | {scenario: served}

    def _load_and_warm_up(self, model: Model) -> AnyEstimator:
        with self._polling():
            files = self._registry.files(model)
        estimator = unpack_estimator(files)
        try:
            warm_up(estimator)
        except Exception as error:  # it may still serve real signals
            log.warning(
                "A trial estimate with the champion of %s failed: %r", model.scenario, error
            )
        return estimator
