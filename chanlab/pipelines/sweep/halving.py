"""Successive halving, and which families take part in it.

Every setting of a network first trains for a few seconds. The best quarter of a family's trials on
a rung are continued to three times that time, and so on. The leaders then train on for the last
55% of the sweep.
"""

from collections.abc import Container, Sequence
from itertools import pairwise
from math import ceil, inf, log, log10, sqrt

from chanlab.estimators.families import BASELINES
from chanlab.pipelines.runner.finals import WITHIN_REACH
from chanlab.platform.cards import LatencyLimit
from chanlab.platform.studies import Study
from chanlab.platform.trials import Trial, shortfalls_db

GROWTH = 3  # of the training time, from one rung to the next
PROMOTED_SHARE = 1 / 4
FINAL_SHARE = 0.55  # of the time

# The first rung is just long enough to rank settings, on trajectories of so many values.
_FIRST_RUNG_SECONDS = 1.5
_FIRST_RUNG_VALUES = 5000
# Once the workers' time holds so many first rungs, more of it also makes the rungs longer.
_FIRST_RUNGS_IN_A_SEARCH = 400
_TOP_RUNG_SHARE = 1 / 6  # of the search, at most

# How much slower a model may seem while other trials run than it will when it is timed alone.
_CROWDING = 1.25
_SECOND_CHANCES = 3
_CONTENDING_DB = 1.0  # behind the best trial
_CONTENDING_NETWORKS = 2  # however far behind they are
# A family that is fitted in one go is settled after so many trials in a row without a gain.
_PATIENCE = 3
_LEADERS_PATIENCE = 8
_GAIN_DB = 0.02
# Fewer steps show how a setting starts, and say little about where it will end.
_TELLING_STEPS = 100


def rung_seconds(
    search_seconds: float, workers: int, values: int, first: float | None
) -> list[float]:
    """The training time of a trial, in all, when it has finished each rung.

    Args:
        search_seconds: the time before the final runs.
        values: the channel values in a trajectory, which the cost of a step follows.
        first: the first rung, if the user has set it.
    """
    if first is None:
        first = _FIRST_RUNG_SECONDS * sqrt(max(values / _FIRST_RUNG_VALUES, 1))
        first *= sqrt(max(search_seconds * workers / first / _FIRST_RUNGS_IN_A_SEARCH, 1))
    rungs = [first]
    while GROWTH * rungs[-1] <= _TOP_RUNG_SHARE * search_seconds:
        rungs.append(GROWTH * rungs[-1])
    return rungs


def promotions(
    trials: Sequence[Trial],
    rungs: Sequence[float],
    limit: LatencyLimit,
    closing: bool,
    running: Container[str | None] = (),
) -> list[tuple[Trial, float]]:
    """Each trial that has earned a further rung, with that rung's seconds. Best places first.

    A sampler that learns puts most new trials into the best quarter. So until the search is
    `closing`, only one trial goes on for every four that have reached its rung. `running` has
    the runs of those that are on their way to the next.
    """
    earned = []
    for seconds, next_seconds in pairwise(rungs):
        # Trials of earlier sweeps count on the rung that is nearest to their own.
        results = [
            (trial, rung)
            for trial in trials
            for rung in trial.rungs
            if abs(log(rung.seconds / seconds, GROWTH)) < 0.5
            if _fits(trial, limit) and not trial.continues
        ]
        results.sort(key=lambda result: result[1].nmse_db)
        places = PROMOTED_SHARE * len(results)
        gone_on = sum(rung is not t.rungs[-1] or t.run_id in running for t, rung in results)
        if closing or gone_on + 1 <= places:
            for place, (trial, rung) in enumerate(results[: ceil(places)]):
                if rung is trial.rungs[-1]:
                    earned.append((place, trial, next_seconds))
    earned.sort(key=lambda entry: entry[0])
    return [(trial, seconds) for _, trial, seconds in earned]


def first_promotion(
    trials: Sequence[Trial], rungs: Sequence[float], limit: LatencyLimit
) -> list[tuple[Trial, float]]:
    """A family's first guess gets the second rung whatever its place, since it may start slowly."""
    waiting = [trial for trial in trials[:1] if len(trial.rungs) == 1 and _fits(trial, limit)]
    return list(zip(waiting, rungs[1:], strict=False))


def passed_over(
    trials: Sequence[Trial], rungs: Sequence[float], limit: LatencyLimit
) -> list[Trial]:
    """The best few that an earlier sweep stopped for its own latency limit or for lack of time."""
    latest = {repr(trial.settings): trial for trial in trials}
    stopped = [
        trial
        for trial, _ in promotions(trials, rungs, limit, closing=True)
        if trial.state == "stopped" and latest[repr(trial.settings)] is trial
    ]
    return stopped[:_SECOND_CHANCES]


def ranked(trials: Sequence[Trial], limit: LatencyLimit) -> list[Trial]:
    """Those with a result, best first, and those past the latency limit last."""
    with_result = (trial for trial in trials if trial.has_result)
    return sorted(with_result, key=lambda trial: (not _fits(trial, limit), trial.nmse_db))


def finalists(networks: Sequence[Study], limit: LatencyLimit) -> list[tuple[Study, Trial]]:
    """Who gets a final run, in order: the leader, the best of each other family, runners-up.

    A family's best may be complete, from an earlier sweep. It is continued all the same.
    """
    entries = []
    for study in networks:
        for place, trial in enumerate(_most_promising_first(study, limit)):
            if place == 0 or trial.state == "open":
                entries.append((place, study, trial))
    best_db = min((trial.nmse_db for place, _, trial in entries if place == 0), default=inf)

    def order(entry: tuple[int, Study, Trial]) -> tuple[bool, int, bool, float]:
        place, _, trial = entry
        was_interrupted = trial.in_final and trial.state == "open"
        return not was_interrupted, place, trial.nmse_db > best_db, outlook_db(trial)

    return [(study, trial) for _, study, trial in sorted(entries, key=order)]


def outlook_db(trial: Trial) -> float:
    """Its score if one more rung gained as much as the last. This keeps slow starters in."""
    if len(trial.rungs) < 2:
        return trial.nmse_db
    return trial.nmse_db - max(trial.rungs[-2].nmse_db - trial.rungs[-1].nmse_db, 0)


def contenders(studies: Sequence[Study], limit: LatencyLimit) -> list[Study]:
    """The families that have something to gain from more time.

    They are those within 1 dB of the best trial, the two best networks and the best family that
    is no baseline. Of these, one that is fitted in one go drops out when its trials stop gaining.
    """
    outlooks = {study: family_outlook_db(study, limit) for study in studies}
    in_order = sorted((s for s in studies if outlooks[s] < inf), key=outlooks.__getitem__)
    results = (t for study in studies for t in study.trials if t.has_result and _fits(t, limit))
    best_db = min((trial.nmse_db for trial in results), default=inf)
    networks = [study for study in in_order if study.family.iterative]
    favoured = networks[:_CONTENDING_NETWORKS]
    favoured += [study for study in in_order if study.family.name not in BASELINES][:1]

    found = []
    for study in in_order:
        patience = _LEADERS_PATIENCE if outlooks[study] <= best_db else _PATIENCE
        settled = not study.family.iterative and _trials_since_gain(study, limit) >= patience
        if not settled and (study in favoured or outlooks[study] <= best_db + _CONTENDING_DB):
            found.append(study)
    return found


def leading_fit(studies: Sequence[Study], limit: LatencyLimit) -> Study | None:
    """The family with the most to gain, if it is one that is fitted in one go."""
    best = contenders(studies, limit)[:1]
    return best[0] if best and not best[0].family.iterative else None


def family_outlook_db(study: Study, limit: LatencyLimit) -> float:
    """That of its best trial. Infinite if none is within reach of the latency limit."""
    reachable = [trial for trial in study.trials if limit.allows(trial, WITHIN_REACH)]
    best = ranked(reachable, LatencyLimit())[:1]
    return outlook_db(best[0]) if best else inf


def _most_promising_first(study: Study, limit: LatencyLimit) -> list[Trial]:
    """Those that can be continued: by outlook on the rung of the best one, and then by score.

    A leader that has had only a few steps yields to the first guess, unless that is far behind.
    """
    trials = [t for t in ranked(study.trials, limit) if t.rungs and _fits(t, limit)]
    trials = [t for t in trials if t.state != "stopped"]
    peers = [t for t in trials if t.rungs[-1].seconds == trials[0].rungs[-1].seconds]
    trials = sorted(peers, key=outlook_db) + [t for t in trials if t not in peers]
    if trials and (trials[0].steps or inf) < _TELLING_STEPS:
        first_guess = study.trials[0]
        if first_guess in trials and (shortfalls_db(study.trials)[0] or 0) < _CONTENDING_DB:
            trials.sort(key=lambda trial: trial is not first_guess)
    return trials


def _trials_since_gain(study: Study, limit: LatencyLimit) -> int:
    cards = [trial.card for trial in study.trials if trial.card]
    if any(map(limit.allows, cards)):
        history_db = [card.validation_nmse_db if limit.allows(card) else inf for card in cards]
    else:  # until a trial is quick enough, to be quicker is the gain
        history_db = [10 * log10(limit.of(card)) for card in cards]
    best_db = min(history_db, default=0.0)
    last_gain = next((n for n, db in enumerate(history_db, 1) if db <= best_db + _GAIN_DB), 0)
    return len(history_db) - last_gain


def _fits(trial: Trial, limit: LatencyLimit) -> bool:
    return limit.allows(trial, _CROWDING)
