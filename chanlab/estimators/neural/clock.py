"""How much of a budget is spent, and the learning rate that goes with it."""

from time import perf_counter

from chanlab.estimators.neural.state import Position

# This share of `Budget.seconds` goes to training, however long preparing and scoring take.
_LEAST_TRAINING_SHARE = 1 / 3
# Shares of a phase: the learning rate rises over the first, and falls to zero over the last.
_WARM_UP_SHARE = 0.05
_DECAY_SHARE = 0.6


class Clock:
    """The seconds of one fit, including those that it had spent before it was resumed.

    Args:
        earlier: The position from which the fit continues.
        started: The `perf_counter` at the call of `fit`. Training counts from now.
    """

    def __init__(self, earlier: Position, started: float) -> None:
        self._fit_origin = started - earlier.seconds
        self._training_origin = perf_counter() - earlier.training_seconds

    @property
    def seconds(self) -> float:
        """The time of the whole fit so far."""
        return perf_counter() - self._fit_origin

    @property
    def training_seconds(self) -> float:
        """The same without the time of preparing, such as fitting a front end."""
        return perf_counter() - self._training_origin

    def share_of(self, seconds: float, reserve_s: float) -> float:
        """The spent share of the training time in a budget of `seconds` that leaves `reserve_s`."""
        preparing_s = self._training_origin - self._fit_origin
        allowed_s = max(seconds - preparing_s - reserve_s, seconds * _LEAST_TRAINING_SHARE, 1e-9)
        return self.training_seconds / allowed_s


def learning_rate_share(done: float) -> float:
    """The learning rate over its peak, when the share `done` of a phase is over.

    It warms up, holds and falls linearly to zero. A fit that gets a larger budget goes through all
    three again on what was added. It has then spent as many steps at the peak as one that had the
    whole budget from the start.
    """
    return min(done / _WARM_UP_SHARE, 1.0, (1 - done) / _DECAY_SHARE)
