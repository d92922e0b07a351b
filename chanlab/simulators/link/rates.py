"""Error rates, the SNR for 10% BLER, and how sure one can be of them.

The blocks of one trajectory fade together, so the unit of every interval is the trajectory.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import betaincinv

from chanlab.radio.arrays import Index, Real

TARGET_BLER = 0.1
_RESAMPLES = 1000

Interval = tuple[float, float]


@dataclass(frozen=True)
class Point:
    """What was sent at one SNR: the first trajectories of a link, in order."""

    snr_db: float
    errors: Index  # wrong bits, [trajectory, block]
    bits_per_block: int

    @property
    def block_errors(self) -> int:
        return int(np.count_nonzero(self.errors))

    @property
    def bler(self) -> float:
        return self.block_errors / self.errors.size

    @property
    def ber(self) -> float:
        return float(self.errors.mean() / self.bits_per_block)

    @property
    def bler_interval(self) -> Interval:
        return share_interval((self.errors > 0).mean(axis=1), self.errors.shape[1])

    @property
    def ber_interval(self) -> Interval:
        bits = self.errors.shape[1] * self.bits_per_block
        return share_interval(self.errors.sum(axis=1) / bits, bits)


@dataclass(frozen=True)
class Figure:
    """Decibels with their 95% interval, which is None if it reaches past the SNRs simulated."""

    db: float
    interval: Interval | None


@dataclass(frozen=True)
class Curve:
    """One estimator's points on one link, by rising SNR."""

    points: tuple[Point, ...]
    trajectories: int  # that the link has; a point may have stopped before the last

    @property
    def bracket(self) -> tuple[Point, Point] | None:
        """The neighbours between which BLER first falls to the target."""
        reached = [point.bler <= TARGET_BLER for point in self.points]
        if not any(reached) or reached[0]:
            return None
        first = reached.index(True)
        return self.points[first - 1], self.points[first]

    @property
    def threshold(self) -> Figure | None:
        """The SNR for the target BLER, or None if the curve does not cross it."""
        return _figure(self.thresholds_db)

    def behind(self, other: "Curve") -> Figure | None:
        """This threshold minus the other's, paired on the same trajectories."""
        if self.trajectories != other.trajectories:
            raise ValueError("a paired comparison needs curves of the same link")
        with np.errstate(invalid="ignore"):
            return _figure(self.thresholds_db - other.thresholds_db)

    @cached_property
    def thresholds_db(self) -> Real:
        """The threshold as measured, and then that of each bootstrap resample.

        Every curve of a link gets the same resamples, which pairs them.
        """
        rng = np.random.default_rng(0)
        count = self.trajectories
        snr_db = np.array([point.snr_db for point in self.points])
        sent = np.zeros((len(self.points), count))
        failed = np.zeros((len(self.points), count))
        for row, point in enumerate(self.points):
            sent[row, : len(point.errors)] = point.errors.shape[1]
            failed[row, : len(point.errors)] = np.count_nonzero(point.errors, axis=1)
        found = []
        picks = np.ones(count, dtype=np.int64)
        for _ in range(1 + _RESAMPLES):
            found.append(_crossing(snr_db, failed @ picks, sent @ picks))
            picks = np.bincount(rng.integers(count, size=count), minlength=count)
        return np.array(found)


def share_interval(shares: Real, trials: int) -> Interval:
    """The 95% interval of a mean error rate.

    This is Clopper and Pearson's interval, for as many independent trials as would give the
    variance seen between trajectories. Where there is none to see, each counts as one trial.

    Args:
        shares: The share of each trajectory's trials that failed, [trajectory].
        trials: The blocks or bits of one trajectory.
    """
    mean = float(shares.mean())
    count = len(shares)
    variance = float(shares.var(ddof=1)) if count > 1 else 0.0
    independent = float(count)
    if variance:
        independent *= float(np.clip(mean * (1 - mean) / variance, 1, trials))
    failures = mean * independent
    low = betaincinv(failures, independent - failures + 1, 0.025) if mean > 0 else 0
    high = betaincinv(failures + 1, independent - failures, 0.975) if mean < 1 else 1
    return float(low), float(high)


def _crossing(snr_db: Real, failed: Real, sent: Real) -> float:
    """The SNR at the target BLER, linear in log BLER. It is infinite outside the points."""
    present = sent > 0
    snr_db = snr_db[present]
    failed = failed[present]
    sent = sent[present]
    reached = failed / sent <= TARGET_BLER
    if not reached.any():
        return np.inf
    if reached[0]:
        return -np.inf
    pair = np.argmax(reached) - np.arange(2)
    # No error at all counts as half of one, which has a logarithm.
    log_bler = np.log(np.maximum(failed[pair], 0.5) / sent[pair])
    return float(np.interp(np.log(TARGET_BLER), log_bler, snr_db[pair]))


def _figure(values: Real) -> Figure | None:
    """From a value as measured, followed by its resamples. None if the first is not finite."""
    if not np.isfinite(values[0]):
        return None
    # A resample that says nothing counts against both ends.
    low = np.quantile(np.where(np.isnan(values), -np.inf, values)[1:], 0.025, method="lower")
    high = np.quantile(np.where(np.isnan(values), np.inf, values)[1:], 0.975, method="higher")
    bounded = np.isfinite([low, high]).all()
    return Figure(float(values[0]), (float(low), float(high)) if bounded else None)
