"""After the search: time the finalists alone, register them and settle the champion."""

from collections.abc import Callable, Iterable, Sequence
from itertools import takewhile

from chanlab.errors import ChanlabError
from chanlab.pipelines.sweep.plan import WITHIN_REACH
from chanlab.pipelines.sweep.promotion import contest
from chanlab.pipelines.sweep.records import Records
from chanlab.pipelines.trial import TIMING_SECONDS, Data, rescore, time_alone
from chanlab.platform.cards import Card, Model, best_first, best_of_each_family, front
from chanlab.platform.cluster import Cluster, TaskError
from chanlab.platform.files import Files
from chanlab.platform.registry import Registry

_NEAR_MISSES = 6
_RUNNERS_UP = 5
_NEAR_MISS_SECONDS = 0.4


def rescore_champion(
    registry: Registry, records: Records, cluster: Cluster, data: Data, say: Callable[[str], None]
) -> Model | None:
    """The champion as a version scored on this dataset; None if there is none that can be."""
    name = records.dataset.name
    champion = next((model for model in registry.models(name) if model.champion), None)
    if champion is None or champion.dataset == records.dataset.reference:
        return champion
    try:
        scored = cluster.submit(rescore, data, registry.files(champion)).result()
    except TaskError as error:
        say(f"The champion cannot be scored on {records.dataset.reference}: {error}")
        return None
    if scored is None:
        return None
    params = {"family": champion.family, "weights_of_version": champion.version}
    with records.tracker.ending(records.start("champion scored again", params)) as run_id:
        card = records.log_scored(run_id, champion.family, champion.settings, scored)
    reason = f"the weights of version {champion.version}, scored again on {card.dataset}"
    return registry.promote(registry.register(name, card, scored.files), reason)


def register_finalists(
    registry: Registry,
    records: Records,
    cluster: Cluster,
    data: Data,
    cards: Sequence[Card],
    max_latency_ms: float,
) -> list[Model]:
    """Register each family's best and the front. Returns all versions on this dataset."""
    dataset = records.dataset
    models = [
        model for model in registry.models(dataset.name) if model.dataset == dataset.reference
    ]
    registered = {model.run_id for model in models}
    field: list[Card] = [*models, *(card for card in cards if card.run_id not in registered)]
    files: dict[str, Files] = {}

    def timed_alone(wanted: Iterable[Card], seconds: float) -> list[Card]:
        """The field, with these timed again: parallel trials disturb each other's timing."""
        new = {c.run_id: c for c in wanted if c.run_id not in registered and c.run_id not in files}
        files.update({run_id: records.estimator_files(card) for run_id, card in new.items()})
        task = new and cluster.submit(time_alone, data, [files[run_id] for run_id in new], seconds)
        latencies = dict(zip(new, task.result() if task else [], strict=True))
        for run_id, latency_ms in latencies.items():
            records.tracker.log_metrics(run_id, {"latency_ms": latency_ms})
        return [
            card.model_copy(update={"latency_ms": latencies.get(card.run_id, card.latency_ms)})
            for card in field
        ]

    field = timed_alone(near_misses(field, max_latency_ms), _NEAR_MISS_SECONDS)
    # A family's best within the limit may be past it when timed again; then its next has a turn.
    for _ in range(_RUNNERS_UP):
        field = timed_alone(_best_within(field, max_latency_ms), TIMING_SECONDS)
    finalists = best_of_each_family(field) + _best_within(field, max_latency_ms) + front(field)
    timed = {card.run_id: card for card in timed_alone(finalists, TIMING_SECONDS)}
    for run_id in dict.fromkeys(c.run_id for c in finalists if c.run_id not in registered):
        models.append(registry.register(dataset.name, timed[run_id], files[run_id]))
    return models


def _best_within(cards: Sequence[Card], max_latency_ms: float) -> list[Card]:
    return best_of_each_family(card for card in cards if card.latency_ms <= max_latency_ms)


def near_misses(cards: Sequence[Card], max_latency_ms: float) -> list[Card]:
    """A few that beat all within the latency limit, and may be within it when they run alone."""
    better = takewhile(lambda card: card.latency_ms > max_latency_ms, best_first(cards))
    near = [card for card in better if card.latency_ms <= WITHIN_REACH * max_latency_ms]
    return front(near, step=1)[-_NEAR_MISSES:]


def settle_champion(
    registry: Registry,
    records: Records,
    champion: Model | None,
    models: Sequence[Model],
    max_latency_ms: float,
) -> Model:
    if not models:
        raise ChanlabError("every trial failed, so there is nothing to register")
    eligible = [m for m in best_first(models) if m.latency_ms <= max_latency_ms and not m.withdrawn]
    if not eligible:
        fastest = min(model.latency_ms for model in models)
        raise ChanlabError(
            f"no model meets --max-latency-ms {max_latency_ms:g}: the fastest takes "
            f"{fastest:.3g} ms. The models are registered and the champion is unchanged"
        )
    holder, reason = champion or eligible[0], None
    best = best_first(model for model in models if not model.withdrawn)[0]
    if champion is None and best == holder:
        reason = "the best on validation data, with no earlier champion to compare with"
    elif champion is None:
        reason = (
            f"the best within {max_latency_ms:g} ms; version {best.version} ({best.family}) is "
            f"{holder.validation_nmse_db - best.validation_nmse_db:.2f} dB better on validation "
            f"data, and takes {best.latency_ms:.3g} ms"
        )
    elif champion.latency_ms > max_latency_ms:
        holder = eligible[0]
        reason = f"the best within {max_latency_ms:g} ms, which version {champion.version} is not"
    winner, reason = contest(holder, reason, eligible, records.validation_errors)
    if champion and winner.version == champion.version:
        return champion
    return registry.promote(winner, reason or "")
