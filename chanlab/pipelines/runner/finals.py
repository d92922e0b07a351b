"""After the fits: time the finalists in turns, register them and settle the champion."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from functools import partial
from itertools import takewhile
from math import inf

from chanlab.errors import ChanlabError
from chanlab.estimators.base import Budget
from chanlab.pipelines.runner.promotion import choose_champion
from chanlab.pipelines.runner.runner import Runner
from chanlab.pipelines.trial import Job, time_models
from chanlab.platform.cards import (
    Card,
    LatencyLimit,
    Model,
    best_first,
    best_of_each_family,
    foreign_champion_note,
    front,
    leading,
)
from chanlab.platform.datasets import DatasetVersion
from chanlab.platform.files import Files, unpack_estimator
from chanlab.platform.locks import shared_lock
from chanlab.platform.registry import ChangedError, Registry
from chanlab.platform.standings import Standings
from chanlab.platform.tracking import DeletedError

# Times the latency limit, from which other settings or a quieter host may still bring a model in.
WITHIN_REACH = 3.0
# Under a latency limit, so many more models are timed: those just past it, and those within it.
_NEAR_MISSES = 6
_BEST_WITHIN_LIMIT = 6
_TIMING_SECONDS = 0.1  # for each finalist
_TIMING_SECONDS_WITH_LIMIT = 0.3
# The finals start again when a user deletes or promotes something in their midst.
_ATTEMPTS = 10

Say = Callable[[str], None]


def rescore_champion(registry: Registry, runner: Runner, seconds: float, say: Say) -> Model | None:
    """The champion as a version scored on the runner's dataset; None if there can be none.

    Args:
        seconds: for scoring, if the champion was scored on other data so far.
    """
    dataset = runner.records.dataset
    standings = registry.note_decisions(dataset.competes_in)
    champion = standings.champion
    if champion is None or champion.is_scored_on(dataset):
        return champion
    try:
        files = registry.files(champion)
        estimator = unpack_estimator(files)
    except ChanlabError as error:
        say(f"The champion cannot be scored on {dataset.reference}: {error}")
        return None
    same_layouts = estimator.scenario.training_layouts == dataset.scenario.training_layouts
    # It served the captured requests, whichever layouts it was fitted on.
    if not (same_layouts or dataset.is_capture):
        return None

    params = {"family": champion.family, "weights_of_version": champion.version}
    run_id = runner.records.start("champion scored again", params)
    job = Job(type(estimator), champion.settings, Budget(), files, scoring_seconds=seconds)
    runner.start(run_id, job)
    result = None
    while result is None:
        result = runner.wait()
    registry.tracker.end_run(run_id, "FINISHED" if result.card else "FAILED", result.error)
    if result.card is None:
        say(f"The champion cannot be scored on {dataset.reference}: {result.error}")
        return None
    reason = f"the weights of version {champion.version}, scored again on {dataset.reference}"
    with (
        shared_lock(registry.tracker.workspace, f"finals-{dataset.competes_in}"),
        suppress(DeletedError, ChangedError),  # a user has stepped in, and that stands
    ):
        rescored = registry.register(dataset.competes_in, result.card, files)
        return registry.replace_champion(standings, rescored, reason, same_weights=True)
    return None


def hold_finals(
    registry: Registry,
    runner: Runner,
    cards: Sequence[Card],
    limit: LatencyLimit,
    register_all: bool = False,
    say: Say = lambda message: None,
) -> Model:
    """Register each family's best and the front, or all of `cards`, and settle the champion.

    Returns:
        The champion. If the alias is on a version that chanlab did not register, the best model.

    Raises:
        ChanlabError: if there is no model, or none within the latency limit.
    """
    finals = _Finals(registry, runner, limit, say)
    with shared_lock(registry.tracker.workspace, f"finals-{finals.scenario}"):
        for _ in range(_ATTEMPTS - 1):
            with suppress(DeletedError, ChangedError):
                return finals.hold(cards, register_all)
        return finals.hold(cards, register_all)


@dataclass(frozen=True)
class _Finals:
    registry: Registry
    runner: Runner
    limit: LatencyLimit
    say: Say

    @property
    def dataset(self) -> DatasetVersion:
        return self.runner.records.dataset

    @property
    def scenario(self) -> str:
        return self.dataset.competes_in

    def hold(self, cards: Sequence[Card], register_all: bool) -> Model:
        """Safe to repeat: what an earlier attempt has registered is not registered again."""
        standings = self.registry.note_decisions(self.scenario)
        versions = self._on_this_dataset(standings)
        registered = {model.run_id for model in versions}
        new = self.registry.candidates(self.dataset, cards)
        new = [card for card in new if card.run_id not in registered]
        if not register_all:
            new = [card for card in new if card.fingerprint not in standings.decisions.withdrawn]
        required = new if register_all else []

        entrants, files, lost = self._fetch_entrants([*versions, *new], required)
        self._register(self._timed(entrants, files), files, required)

        standings = self.registry.note_decisions(self.scenario)
        models = [model for model in self._on_this_dataset(standings) if model.run_id not in lost]
        if not models and not cards:
            raise ChanlabError("no trial has a result, so there is nothing to register")
        if not models:
            raise ChanlabError(
                "every model was deleted in MLflow, so there is nothing to register: run the "
                "command again with --fresh"
            )
        return self._settle_champion(standings, models)

    def _on_this_dataset(self, standings: Standings) -> list[Model]:
        return [model for model in standings.models if model.is_scored_on(self.dataset)]

    def _fetch_entrants(
        self, cards: Sequence[Card], required: Sequence[Card]
    ) -> tuple[list[Card], dict[str, Files], set[str]]:
        """The cards to time, their files by run, and the runs of those that have lost their files.

        Where files are lost, the next best model takes the place.
        """
        files: dict[str, Files] = {}
        lost: set[str] = set()
        while True:
            left = [card for card in cards if card.run_id not in lost]
            entrants = _entrants(left, required, self.limit)
            to_fetch = [card for card in entrants if card.run_id not in files]
            if not to_fetch:
                return entrants, files, lost
            for card in to_fetch:
                try:
                    files[card.run_id] = self._files(card)
                except DeletedError:
                    lost.add(card.run_id)

    def _files(self, card: Card) -> Files:
        if isinstance(card, Model):
            return self.registry.files(card)
        return self.runner.records.estimator_files(card.run_id)

    def _timed(self, cards: Sequence[Card], files: dict[str, Files]) -> list[Card]:
        """The cards with the latencies that they have on one host, with no trial running."""
        seconds = _TIMING_SECONDS if self.limit.max_ms == inf else _TIMING_SECONDS_WITH_LIMIT
        models = [files[card.run_id] for card in cards]
        task = self.runner.cluster.submit(time_models, self.runner.data, models, seconds)
        return [
            card.model_copy(update=asdict(latency))
            for card, latency in zip(cards, task.result(), strict=True)
            if latency is not None  # None if its family is no longer installed
        ]

    def _register(
        self, timed: Sequence[Card], files: dict[str, Files], required: Sequence[Card]
    ) -> None:
        chosen = {card.run_id for card in [*required, *_finalists(timed, self.limit)]}
        for card in timed:
            latencies = card.model_dump(include={"latency_ms", "latency_p99_ms"})
            self.registry.tracker.log_metrics(card.run_id, latencies)
            if isinstance(card, Model):
                self.registry.update_latency(card)
            elif card.run_id in chosen:
                self.registry.register(self.scenario, card, files[card.run_id])

    def _settle_champion(self, standings: Standings, models: list[Model]) -> Model:
        """`models` are those of `standings` that can become the champion."""
        if models[0].foreign_champion:
            self.say(f"Nothing is promoted, since {foreign_champion_note(models[0])}.")
            return leading(models)
        champion = standings.champion
        score_to_beat_db = standings.decisions.score_to_beat_db
        chosen_by_hand = score_to_beat_db is not None
        if champion and chosen_by_hand and not champion.is_scored_on(self.dataset):
            self._say_that_it_stays(champion, leading(models))
            return champion

        errors = partial(self.registry.errors, split="validation")
        winner, reason = choose_champion(models, self.limit, errors, score_to_beat_db)
        if reason is not None:
            return self.registry.replace_champion(standings, winner, reason)
        best = best_first(model for model in models if not model.withdrawn)[0]
        if chosen_by_hand and not best.champion:
            self._say_that_it_stays(winner, best)
        return winner

    def _say_that_it_stays(self, champion: Model, best: Model) -> None:
        self.say(
            f"Version {champion.version} was chosen by hand, and stays the champion. To take the "
            f"best {best.family} model: chanlab promote {best.scenario} {best.version}"
        )


def _entrants(cards: Sequence[Card], required: Sequence[Card], limit: LatencyLimit) -> list[Card]:
    """Those of `cards` that are timed, each once."""
    wanted: list[Card] = [card for card in cards if isinstance(card, Model) and card.champion]
    wanted += [card for card in cards if card in required]
    wanted += _finalists(cards, limit)
    if limit.max_ms < inf:
        # Parallel trials disturb each other's timing, so the limit may cut elsewhere than it seems.
        within = best_first(card for card in cards if limit.allows(card))
        wanted += near_misses(cards, limit) + within[:_BEST_WITHIN_LIMIT]
    return list({card.run_id: card for card in wanted}.values())


def _finalists(cards: Sequence[Card], limit: LatencyLimit) -> list[Card]:
    """Each family's best, each family's best within the latency limit, and the front."""
    within = best_of_each_family(card for card in cards if limit.allows(card))
    return best_of_each_family(cards) + within + front(cards)


def near_misses(cards: Sequence[Card], limit: LatencyLimit) -> list[Card]:
    """A few that beat all within the latency limit, and may be within it when they run alone."""
    better = takewhile(lambda card: not limit.allows(card), best_first(cards))
    near = [card for card in better if limit.allows(card, WITHIN_REACH)]
    return front(near, step=1)[-_NEAR_MISSES:]
