"""How a sweep's time is divided: first the search on rungs, then the final runs."""

from collections.abc import Callable
from math import inf

from chanlab.pipelines.sweep import halving
from chanlab.pipelines.sweep.turns import JobKind
from chanlab.pipelines.trial import SCORING_SECONDS

# Shares of the sweep's time.
FINAL_SHARE = 0.55  # for the final runs
SCORING_SHARE = 1 / 6  # for scoring a model that may become the champion
GRACE_SHARE = 0.03  # by which a job may be late before it is given up
_FINAL_GRACE_SHARE = 0.25  # the same for a final run, where far more would be lost
_WHOLE_FIT_SHARE = 1 / 5  # for a fit that has no rungs

_SHORTEST_SECONDS = 3.0  # for a fit, and for scoring


class Timetable:
    """The times at which a sweep's parts end, and the seconds that each job gets.

    Args:
        seconds: from now until the last job should end; None if only trials are counted.
        clock: gives the time in seconds.
    """

    def __init__(self, seconds: float | None, clock: Callable[[], float]) -> None:
        self.now = clock
        self.duration = inf if seconds is None else max(seconds, 1e-3)  # it is divided by
        self.deadline = clock() + self.duration
        self.search_end = self.deadline
        self.rungs: list[float] = []  # none where networks are fitted in one go

    def plan_rungs(self, workers: int, values: int, first_rung: float | None) -> None:
        """Keep the end of the time for final runs. The arguments are `halving.rung_seconds`'s."""
        search_seconds = (1 - FINAL_SHARE) * self.duration
        self.rungs = halving.rung_seconds(search_seconds, workers, values, first_rung)
        self.search_end = self.now() + search_seconds

    def remaining(self) -> float:
        return max(self.deadline - self.now(), 0.0)

    def share_used(self) -> float:
        return 0.0 if self.duration == inf else 1 - self.remaining() / self.duration

    def whole_fit_seconds(self, asked: float | None) -> float | None:
        """For a fit without rungs. `asked` is --trial-time, and None means no limit."""
        if self.duration == inf:
            return asked
        seconds = asked or max(_WHOLE_FIT_SHARE * self.duration, _SHORTEST_SECONDS)
        return min(seconds, max(self.remaining(), _SHORTEST_SECONDS))

    def scoring_seconds(self, share: float = SCORING_SHARE) -> float:
        """For scoring on the validation and test splits, as a share of the sweep's time."""
        if self.duration == inf:
            return SCORING_SECONDS
        return max(share * self.duration, _SHORTEST_SECONDS)

    def is_overdue(self, kind: JobKind) -> bool:
        """Whether a job of this kind that still runs should be given up."""
        if kind is JobKind.FINAL:
            grace = _FINAL_GRACE_SHARE * self.duration + _SHORTEST_SECONDS
            return self.now() > self.deadline + grace
        end = self.deadline
        if kind is JobKind.RUNG:  # the final runs wait for it
            end = min(end, self.search_end + 2 * self.rungs[0])
        return self.now() > end + GRACE_SHARE * self.duration
