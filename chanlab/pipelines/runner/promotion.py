"""When a challenger replaces the champion. Only validation data and cost decide."""

from collections.abc import Callable, Sequence

from chanlab.pipelines.scoring import paired_difference_db
from chanlab.platform.cards import Model, best_first
from chanlab.radio.measures import Errors

NO_WORSE_DB = 0.05
CLEARLY_CHEAPER = 0.7  # of the champion's latency


def judge(challenger: Model, champion: Model, errors: Callable[[Model], Errors]) -> str | None:
    """Why the challenger wins, or None if it does not."""
    cheaper = challenger.latency_ms <= CLEARLY_CHEAPER * champion.latency_ms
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
    if high < 0:
        return f"better than {rival}: {evidence}"
    if cheaper and high <= NO_WORSE_DB:
        cost = f"{challenger.latency_ms:.3g} against {champion.latency_ms:.3g} ms"
        return f"no worse than {rival} and cheaper, {cost}: {evidence}"
    return None


def contest(
    holder: Model,
    reason: str | None,
    challengers: Sequence[Model],
    errors: Callable[[Model], Errors],
) -> tuple[Model, str | None]:
    """Each challenger, best first, meets whoever holds the title. Returns the winner, and why."""
    for challenger in best_first(challengers):
        if challenger.version != holder.version and (won := judge(challenger, holder, errors)):
            holder, reason = challenger, won
    return holder, reason
