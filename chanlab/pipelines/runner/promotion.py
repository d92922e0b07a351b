"""Which version should be the champion. Only validation data and cost decide."""

from collections.abc import Callable, Sequence

from chanlab.errors import ChanlabError
from chanlab.pipelines.scoring import paired_difference_db
from chanlab.platform.cards import LatencyLimit, Model, best_first
from chanlab.radio.measures import Errors

NO_WORSE_DB = 0.05  # a difference of scores that nobody would notice
CLEARLY_CHEAPER = 0.7  # of the champion's latency

ValidationErrors = Callable[[Model], Errors]


def choose_champion(
    models: Sequence[Model],
    limit: LatencyLimit,
    errors: ValidationErrors,
    score_to_beat_db: float | None = None,
) -> tuple[Model, str | None]:
    """The version that should be the champion, and why. The reason is None if it is already.

    Args:
        models: the versions on one dataset, which may include the champion.
        score_to_beat_db: given if a user chose the champion. Only a model that is clearly better
            than this validation score then challenges it.

    Raises:
        ChanlabError: if every version is withdrawn or past the latency limit.
    """
    standing = best_first(model for model in models if not model.withdrawn)
    if not standing:
        raise ChanlabError(
            "every model was withdrawn by hand, so there is no champion: bring one back with "
            "`chanlab promote`, or sweep other families"
        )
    eligible = [model for model in standing if limit.allows(model)]
    if not eligible:
        fastest_ms = min(limit.of(model) for model in standing)
        raise ChanlabError(
            f"no model meets --max-latency-ms {limit.max_ms:g}: the fastest takes "
            f"{fastest_ms:.3g} ms. The models are registered and the champion is unchanged"
        )
    champion = next((model for model in models if model.champion), None)
    if champion and limit.allows(champion):
        if score_to_beat_db is not None:
            needed_db = score_to_beat_db - NO_WORSE_DB
            eligible = [model for model in eligible if model.validation_nmse_db < needed_db]
        winner, reason = contest(champion, None, eligible, errors)
        return winner, None if winner.champion else reason

    # A sample may be easier than the split, so a model that was scored on one has to win a pairing.
    holder = min(eligible, key=lambda model: model.scored_every)
    best = standing[0]
    if champion:
        reason = f"the best within {limit}, which version {champion.version} is not"
    elif limit.allows(best):
        reason = "the best on validation data, with no earlier champion to compare with"
    else:
        reason = (
            f"the best within {limit}; version {best.version} ({best.family}) is "
            f"{holder.validation_nmse_db - best.validation_nmse_db:.2f} dB better on validation "
            f"data, and takes {limit.of(best):.3g} ms"
        )
    return contest(holder, reason, eligible, errors)


def contest(
    holder: Model, reason: str | None, challengers: Sequence[Model], errors: ValidationErrors
) -> tuple[Model, str | None]:
    """Each challenger, best first, meets the winner so far. Returns the last winner, and why."""
    for challenger in best_first(challengers):
        if challenger.version == holder.version:
            continue
        if why_it_wins := judge(challenger, holder, errors):
            holder = challenger
            reason = why_it_wins
    return holder, reason


def judge(challenger: Model, champion: Model, errors: ValidationErrors) -> str | None:
    """Why the challenger wins, or None if it does not.

    It wins if a paired bootstrap says at 95% that it is better, or that it is no worse while it is
    clearly cheaper.
    """
    behind_db = challenger.validation_nmse_db - champion.validation_nmse_db
    if challenger.scored_every == champion.scored_every and behind_db > NO_WORSE_DB:
        return None  # without reading their errors
    paired = paired_difference_db(
        errors(challenger), challenger.scored_every, errors(champion), champion.scored_every
    )
    if paired is None:
        return None
    difference, low, high = paired
    rival = f"version {champion.version} ({champion.family})"
    evidence = f"{difference:+.2f} dB on validation data, 95% interval {low:+.2f} to {high:+.2f}"
    if challenger.score_kind == "blind":
        evidence += ", blind"
    if high < 0:
        return f"better than {rival}: {evidence}"
    cheaper = challenger.latency_ms <= CLEARLY_CHEAPER * champion.latency_ms
    if cheaper and high <= NO_WORSE_DB:
        cost = f"{challenger.latency_ms:.3g} against {champion.latency_ms:.3g} ms"
        return f"no worse than {rival} and cheaper, {cost}: {evidence}"
    return None
