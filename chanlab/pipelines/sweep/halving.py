"""Successive halving: which trials of a network go on to the next rung.

Every setting first trains for a few seconds. The best quarter of a family's trials on a rung are
continued to three times that time, and so on.
"""

from collections.abc import Container, Sequence
from itertools import pairwise
from math import ceil, log, sqrt
from typing import NamedTuple

from chanlab.platform.cards import LatencyLimit
from chanlab.platform.trials import Rung, Trial

GROWTH = 3  # of the training time, from one rung to the next
PROMOTED_SHARE = 1 / 4

# The first rung is just long enough to rank settings, on trajectories of so many values.
_FIRST_RUNG_SECONDS = 1.5
_FIRST_RUNG_VALUES = 5000
# Once the workers' time holds so many first rungs, more of it also makes the rungs longer.
_FIRST_RUNGS_IN_A_SEARCH = 400
_TOP_RUNG_SHARE = 1 / 6  # of the search, at most

# How much slower a model may seem while other trials run than it will when it is timed alone.
_CROWDING = 1.25
_SECOND_CHANCES = 3


class Promotion(NamedTuple):
    """A trial that has earned a further rung."""

    trial: Trial
    seconds: float  # of training in all, at the end of that rung


def rung_seconds(
    search_seconds: float, workers: int, values: int, first: float | None
) -> list[float]:
    """The training time of a trial, in all, when it has finished each rung.

    Args:
        search_seconds: the time before the final runs.
        workers: how many networks train at once.
        values: the channel values in a trajectory, which the cost of a step follows.
        first: the first rung, if the user has set it.
    """
    if first is None:
        first = _FIRST_RUNG_SECONDS * sqrt(max(values / _FIRST_RUNG_VALUES, 1))
        first_rungs = search_seconds * workers / first
        first *= sqrt(max(first_rungs / _FIRST_RUNGS_IN_A_SEARCH, 1))
    rungs = [first]
    while GROWTH * rungs[-1] <= _TOP_RUNG_SHARE * search_seconds:
        rungs.append(GROWTH * rungs[-1])
    return rungs


def promotions(
    trials: Sequence[Trial],
    rungs: Sequence[float],
    limit: LatencyLimit,
    more_to_come: bool,
    running: Container[str | None] = (),
) -> list[Promotion]:
    """The trials that wait on a rung among its best quarter. The best places come first.

    Args:
        more_to_come: whether new trials will follow. A sampler that learns puts most of them into
            the best quarter, so until the last only one goes on for every four on its rung.
        running: the runs of the trials that are on their way to the next rung.
    """
    earned = []
    for seconds, next_seconds in pairwise(rungs):
        results = _results_on_rung(trials, seconds, limit)
        places = PROMOTED_SHARE * len(results)
        gone_on = sum(
            rung is not trial.rungs[-1] or trial.run_id in running for trial, rung in results
        )
        if more_to_come and gone_on + 1 > places:
            continue
        for place, (trial, rung) in enumerate(results[: ceil(places)]):
            if rung is trial.rungs[-1]:
                earned.append((place, Promotion(trial, next_seconds)))
    earned.sort(key=lambda entry: entry[0])
    return [promotion for _, promotion in earned]


def first_guess_promotion(
    trials: Sequence[Trial], rungs: Sequence[float], limit: LatencyLimit
) -> Promotion | None:
    """A family's first guess gets the second rung whatever its place, since it may start slowly."""
    if not trials or len(rungs) < 2:
        return None
    first_guess = trials[0]
    if len(first_guess.rungs) == 1 and is_quick_enough(first_guess, limit):
        return Promotion(first_guess, rungs[1])
    return None


def passed_over(
    trials: Sequence[Trial], rungs: Sequence[float], limit: LatencyLimit
) -> list[Trial]:
    """The best few that an earlier sweep stopped for its own latency limit or for lack of time."""
    latest = {repr(trial.settings): trial for trial in trials}
    stopped = [
        trial
        for trial, _ in promotions(trials, rungs, limit, more_to_come=False)
        if trial.state == "stopped" and latest[repr(trial.settings)] is trial
    ]
    return stopped[:_SECOND_CHANCES]


def ranked(trials: Sequence[Trial], limit: LatencyLimit) -> list[Trial]:
    """Those with a result, best first, and those past the latency limit last."""
    with_result = (trial for trial in trials if trial.has_result)
    return sorted(with_result, key=lambda trial: (not is_quick_enough(trial, limit), trial.nmse_db))


def outlook_db(trial: Trial) -> float:
    """Its score if one more rung gained as much as the last. This keeps slow starters in."""
    if len(trial.rungs) < 2:
        return trial.nmse_db
    last_gain_db = trial.rungs[-2].nmse_db - trial.rungs[-1].nmse_db
    return trial.nmse_db - max(last_gain_db, 0)


def is_quick_enough(trial: Trial, limit: LatencyLimit) -> bool:
    """Whether it may meet the latency limit when it is timed with no other trial running."""
    return limit.allows(trial, _CROWDING)


def _results_on_rung(
    trials: Sequence[Trial], seconds: float, limit: LatencyLimit
) -> list[tuple[Trial, Rung]]:
    """Best first. Trials of earlier sweeps count on the rung that is nearest to their own."""
    results = [
        (trial, rung)
        for trial in trials
        if is_quick_enough(trial, limit) and not trial.continues
        for rung in trial.rungs
        if abs(log(rung.seconds / seconds, GROWTH)) < 0.5
    ]
    return sorted(results, key=lambda result: result[1].nmse_db)
