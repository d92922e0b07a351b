"""Which SNRs to simulate, and how many blocks to spend on each."""

from collections.abc import Callable, Sequence
from math import floor
from typing import Protocol

import numpy as np

from chanlab.radio.arrays import Index
from chanlab.radio.observation import Estimate, Observation
from chanlab.simulators.link.rates import TARGET_BLER, Curve, Point

Estimator = Callable[[Observation], Estimate]

_STEP_DB = 2  # of the search upward
_SPAN_DB = 30  # past Shannon's limit, where the search gives up
_FINEST_STEP_DB = 0.25  # to which a steep waterfall is bisected
# Neighbours whose BLERs differ by more than this are too far apart to interpolate between.
_STEEPEST = 8


class Link(Protocol):
    """A transmitter, some channels and a receiver, in which the estimator can be exchanged."""

    trajectories: int
    batch: int  # trajectories to send at a time
    bits: int  # of one block
    shannon_snr_db: float  # no waterfall lies below it

    def send(self, estimator: Estimator | None, snr_db: float, trajectories: slice) -> Index:
        """Wrong bits, [trajectory, block]. No estimator means perfect knowledge."""


def trace(
    link: Link,
    estimator: Estimator | None,
    errors: int,
    snr_db: Sequence[float] = (),
    on_snr: Callable[[float], None] = lambda snr_db: None,
) -> Curve:
    """An estimator's curve of error rates.

    The two points around 10% BLER use every trajectory, so that all estimators' thresholds rest
    on the same channels.

    Args:
        link: What the blocks are sent over.
        estimator: None is perfect knowledge of the channel.
        errors: Any other point stops after so many wrong blocks.
        snr_db: Where to simulate. By default from Shannon's limit up, until BLER is below 10%.
        on_snr: Is told each SNR as its turn begins.
    """
    points: dict[float, Point] = {}

    def simulate_point(snr: float, enough_errors: float) -> Point:
        on_snr(snr)
        parts = [points[snr].errors] if snr in points else []
        failed = sum(np.count_nonzero(part) for part in parts)
        for start in range(sum(map(len, parts)), link.trajectories, link.batch):
            if failed >= enough_errors:
                break
            parts.append(link.send(estimator, snr, slice(start, start + link.batch)))
            failed += np.count_nonzero(parts[-1])
        points[snr] = Point(snr, np.concatenate(parts), link.bits)
        return points[snr]

    lowest = _STEP_DB * floor(link.shannon_snr_db / _STEP_DB)
    for snr in snr_db or range(lowest, lowest + _SPAN_DB + 1, _STEP_DB):
        point = simulate_point(float(snr), errors)
        if not snr_db and _is_below_target(point):
            break

    while True:
        curve = Curve(tuple(points[snr] for snr in sorted(points)), link.trajectories)
        if not curve.bracket:
            return curve
        above, below = curve.bracket
        steep = above.bler > _STEEPEST * below.bler
        if steep and not snr_db and below.snr_db - above.snr_db > _FINEST_STEP_DB:
            simulate_point((above.snr_db + below.snr_db) / 2, errors)
        elif short := [point for point in curve.bracket if len(point.errors) < link.trajectories]:
            simulate_point(short[0].snr_db, np.inf)
        else:
            return curve


def _is_below_target(point: Point) -> bool:
    """Whether BLER is below the target beyond doubt, or as far as these trajectories can tell."""
    return point.bler_interval[1] < TARGET_BLER or point.bler <= TARGET_BLER / 4
