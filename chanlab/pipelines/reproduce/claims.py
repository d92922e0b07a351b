"""A paper's claims, and the one rule by which they are judged."""

import math
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from typing import Any, Literal, Self

import numpy as np

from chanlab.radio.arrays import Index
from chanlab.radio.measures import Errors

Verdict = Literal["held", "not held", "inconclusive"]
Interval = tuple[float, float]

# For the `paper` of a claim that no paper makes.
OUR_TARGET = "no figure; chanlab's target"
UNBOUNDED: Interval = (-math.inf, math.inf)
# A bootstrap of fewer trajectories is far too sure of itself, so they give no interval.
FEWEST_TRAJECTORIES = 8
_RESAMPLES = 1000


@dataclass(frozen=True)
class Claim:
    """A statement, our figure for it, and the bounds that it needs, which are set before the run.

    `interval` is the figure's 95% interval over the test trajectories. An end is infinite where
    the run sets no limit. It is None only for a figure without sampling error, such as a count.
    """

    statement: str
    paper: str  # the paper's own figure or words
    ours: float
    unit: str = "dB"
    at_least: float | None = None
    at_most: float | None = None
    interval: Interval | None = None

    def __post_init__(self) -> None:
        if self.at_least is None and self.at_most is None:
            raise ValueError(f"{self.statement!r} could never fail: give at_least or at_most")

    @classmethod
    def gain(
        cls,
        statement: str,
        paper: str,
        better: Errors,
        worse: Errors,
        *,
        at_least: float | None = 0.0,
        at_most: float | None = None,
    ) -> Self:
        """By how many dB the one score beats the other, on the same trajectories and noise."""
        interval = UNBOUNDED
        if len(better.power) >= FEWEST_TRAJECTORIES:
            interval = worse.difference_db(better)
        ours = worse.nmse_db - better.nmse_db
        return cls(statement, paper, ours, "dB", at_least, at_most, interval)

    @classmethod
    def resampled(
        cls,
        statement: str,
        paper: str,
        figure: Callable[[Index], float],
        trajectories: int,
        unit: str = "dB",
        *,
        at_least: float | None = None,
        at_most: float | None = None,
    ) -> Self:
        """Any figure, with a bootstrap. `figure` computes it on the trajectories that it is given.

        Where a resample has no figure, because it gives NaN, that counts against both ends.
        """
        interval = UNBOUNDED
        if trajectories >= FEWEST_TRAJECTORIES:
            resamples = np.random.default_rng(0).choice(trajectories, (_RESAMPLES, trajectories))
            values = np.array([figure(picks) for picks in resamples])
            missing = np.isnan(values)
            low = np.quantile(np.where(missing, -np.inf, values), 0.025, method="lower")
            high = np.quantile(np.where(missing, np.inf, values), 0.975, method="higher")
            interval = (float(low), float(high))
        ours = float(figure(np.arange(trajectories)))
        return cls(statement, paper, ours, unit, at_least, at_most, interval)

    @property
    def verdict(self) -> Verdict:
        """Held if all of the interval is within the bounds, and not held if none of it is."""
        low, high = self.interval or (self.ours, self.ours)
        at_least = -math.inf if self.at_least is None else self.at_least
        at_most = math.inf if self.at_most is None else self.at_most
        if at_least <= low and high <= at_most:
            return "held"
        if high < at_least or low > at_most:
            return "not held"
        return "inconclusive"

    @property
    def held(self) -> bool:
        return self.verdict == "held"

    def as_json(self) -> dict[str, Any]:
        """JSON has no infinity and no NaN, so those become null."""
        fields = asdict(self)
        fields["ours"] = _finite_or_none(self.ours)
        if self.interval:
            fields["interval"] = [_finite_or_none(end) for end in self.interval]
        return fields | {"verdict": self.verdict, "held": self.held}


def at_snr(errors: Errors, snr_db: Sequence[float]) -> Errors:
    """The errors at some of their SNRs, for a claim about those alone."""
    rows = [errors.snr_db.index(snr) for snr in snr_db]
    return Errors(tuple(snr_db), errors.error[rows], errors.power)


def _finite_or_none(value: float) -> float | None:
    return value if math.isfinite(value) else None
