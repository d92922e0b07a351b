"""How much of a budget is spent, and the learning rate that goes with it."""

from time import perf_counter

from chanlab.estimators.neural.state import Position

_LEAST_TRAINING_SHARE = 1 / 3  # of `Budget.seconds`, however long preparing and scoring take
_WARM_UP = 0.05
_DECAY = 0.6


class Clock:
    """The seconds of one fit. They go on from those of `earlier`, where it was resumed."""

    def __init__(self, earlier: Position, started: float) -> None:
        """`started` is the `perf_counter` at the call of `fit`. Training counts from now."""
        self._fit_origin = started - earlier.seconds
        self._training_origin = perf_counter() - earlier.training_seconds

    @property
    def seconds(self) -> float:
        return perf_counter() - self._fit_origin

    @property
    def training_seconds(self) -> float:
        return perf_counter() - self._training_origin

    def share_of(self, seconds: float, reserve: float) -> float:
        """How much is spent of the training that `seconds` allow, with `reserve` to be left."""
        preparing = self._training_origin - self._fit_origin
        allowed = max(seconds - preparing - reserve, seconds * _LEAST_TRAINING_SHARE, 1e-9)
        return self.training_seconds / allowed


def learning_rate_share(done: float) -> float:
    """Of the peak, when a share `done` of a phase is over: it warms up, holds and falls to zero.

    A fit that gets a larger budget goes through all three again on what was added. It has then
    spent as many steps at the peak as one that had the whole budget from the start.
    """
    return min(done / _WARM_UP, 1.0, (1 - done) / _DECAY)
