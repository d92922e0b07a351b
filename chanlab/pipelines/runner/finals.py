"""After the fits: time the finalists in turns, register them and settle the champion."""

from collections.abc import Callable, Sequence
from dataclasses import asdict
from itertools import takewhile
from math import inf

from chanlab.errors import ChanlabError
from chanlab.estimators.base import Budget
from chanlab.pipelines.runner.promotion import contest
from chanlab.pipelines.runner.records import Records
from chanlab.pipelines.runner.runner import Runner
from chanlab.pipelines.trial import Job, time_models
from chanlab.platform.cards import (
    Card,
    LatencyLimit,
    Model,
    best_first,
    best_of_each_family,
    front,
)
from chanlab.platform.files import unpack_estimator
from chanlab.platform.locks import shared_lock
from chanlab.platform.registry import Registry

# Times the latency limit, from which other settings or a quieter host may still bring a model in.
WITHIN_REACH = 3.0
_NEAR_MISSES = 6
_RUNNERS_UP = 5
_TIMING_SECONDS = 0.1  # for each finalist
_TIMING_SECONDS_WITH_LIMIT = 0.3


def rescore_champion(
    registry: Registry, runner: Runner, seconds: float, say: Callable[[str], None]
) -> Model | None:
    """The champion as a version scored on this dataset; None if there is none that can be."""
    records = runner.records
    dataset = records.dataset
    champion = next((model for model in registry.models(dataset.name) if model.champion), None)
    if champion is None or champion.dataset == dataset.reference:
        return champion
    files = registry.files(champion)
    try:
        estimator = unpack_estimator(files)
    except ChanlabError as error:
        say(f"The champion cannot be scored on {dataset.reference}: {error}")
        return None
    if estimator.scenario.training_layouts != dataset.scenario.training_layouts:
        return None
    params = {"family": champion.family, "weights_of_version": champion.version}
    run_id = records.start("champion scored again", params)
    job = Job(type(estimator), champion.settings, Budget(), files, scoring_seconds=seconds)
    runner.start(run_id, job)
    while (result := runner.wait()) is None:
        pass
    records.tracker.end_run(run_id, "FINISHED" if result.card else "FAILED", result.error)
    if result.card is None:
        say(f"The champion cannot be scored on {dataset.reference}: {result.error}")
        return None
    reason = f"the weights of version {champion.version}, scored again on {dataset.reference}"
    return registry.promote(registry.register(dataset.name, result.card, files), reason)


def hold_finals(
    registry: Registry,
    runner: Runner,
    cards: Sequence[Card],
    limit: LatencyLimit,
    register_all: bool = False,
) -> Model:
    """Register each family's best and the front, or all of `cards`. Returns the champion."""
    dataset = runner.records.dataset
    with shared_lock(registry.tracker.workspace, f"finals-{dataset.name}"):
        models = [m for m in registry.models(dataset.name) if m.dataset == dataset.reference]
        registered = {model.run_id for model in models}
        new = [card for card in cards if card.run_id not in registered]
        kept = new if register_all else []
        models = _register(registry, runner, [*models, *new], kept, limit)
        champion = next((model for model in models if model.champion), None)
        return settle_champion(registry, runner.records, champion, models, limit)


def _register(
    registry: Registry,
    runner: Runner,
    field: Sequence[Card],
    kept: Sequence[Card],
    limit: LatencyLimit,
) -> list[Model]:
    """Returns all versions on this dataset, the finalists with their new latencies."""
    champions = [card for card in field if isinstance(card, Model) and card.champion]
    wanted = [*champions, *kept, *_finalists(field, limit)]
    if limit.max_ms < inf:
        # Parallel trials disturb each other's timing, so the limit may cut elsewhere than it seems.
        within = best_first(card for card in field if limit.allows(card))
        wanted += near_misses(field, limit) + within[: 1 + _RUNNERS_UP]
    entered = list({card.run_id: card for card in wanted}.values())
    files = {}
    for card in entered:
        if isinstance(card, Model):
            files[card.run_id] = registry.files(card)
        else:
            files[card.run_id] = runner.records.estimator_files(card.run_id)

    seconds = _TIMING_SECONDS if limit.max_ms == inf else _TIMING_SECONDS_WITH_LIMIT
    task = runner.cluster.submit(time_models, runner.data, list(files.values()), seconds)
    timed = []
    for card, latency in zip(entered, task.result(), strict=True):
        if latency:
            timed.append(card.model_copy(update=asdict(latency)))

    chosen = {card.run_id for card in [*kept, *_finalists(timed, limit)]}
    models = {card.run_id: card for card in field if isinstance(card, Model)}
    for card in timed:
        latencies = card.model_dump(include={"latency_ms", "latency_p99_ms"})
        registry.tracker.log_metrics(card.run_id, latencies)
        if isinstance(card, Model):
            registry.update_latency(card)
            models[card.run_id] = card
        elif card.run_id in chosen:
            name = runner.records.dataset.name
            models[card.run_id] = registry.register(name, card, files[card.run_id])
    return list(models.values())


def _finalists(cards: Sequence[Card], limit: LatencyLimit) -> list[Card]:
    within = best_of_each_family(card for card in cards if limit.allows(card))
    return best_of_each_family(cards) + within + front(cards)


def near_misses(cards: Sequence[Card], limit: LatencyLimit) -> list[Card]:
    """A few that beat all within the latency limit, and may be within it when they run alone."""
    better = takewhile(lambda card: not limit.allows(card), best_first(cards))
    near = [card for card in better if limit.allows(card, WITHIN_REACH)]
    return front(near, step=1)[-_NEAR_MISSES:]


def settle_champion(
    registry: Registry,
    records: Records,
    champion: Model | None,
    models: Sequence[Model],
    limit: LatencyLimit,
) -> Model:
    if not models:
        raise ChanlabError("every trial failed, so there is nothing to register")
    standing = best_first(model for model in models if not model.withdrawn)
    eligible = [model for model in standing if limit.allows(model)]
    if not eligible:
        fastest = min(map(limit.of, models))
        raise ChanlabError(
            f"no model meets --max-latency-ms {limit.max_ms:g}: the fastest takes "
            f"{fastest:.3g} ms. The models are registered and the champion is unchanged"
        )
    # A sample may be easier than the split, so a model that was scored on one has to win a pairing.
    holder = min(eligible, key=lambda model: model.scored_every)
    best = standing[0]
    if champion and limit.allows(champion):
        holder = champion
        reason = None
    elif champion:
        reason = f"the best within {limit}, which version {champion.version} is not"
    elif limit.allows(best):
        reason = "the best on validation data, with no earlier champion to compare with"
    else:
        reason = (
            f"the best within {limit}; version {best.version} ({best.family}) is "
            f"{holder.validation_nmse_db - best.validation_nmse_db:.2f} dB better on validation "
            f"data, and takes {limit.of(best):.3g} ms"
        )
    winner, reason = contest(holder, reason, eligible, records.validation_errors)
    if champion and winner.version == champion.version:
        return champion
    return registry.promote(winner, reason or "")
