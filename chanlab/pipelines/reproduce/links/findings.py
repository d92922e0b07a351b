"""What a paper's link is given, and how its curves become claims, tables and plots."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from chanlab.estimators.base import AnyEstimator
from chanlab.pipelines.generate import OnProgress, ignore_progress
from chanlab.pipelines.link.records import PERFECT
from chanlab.pipelines.reproduce.claims import FEWEST_TRAJECTORIES, UNBOUNDED, Claim, Interval
from chanlab.pipelines.reproduce.plots import finish_plot, new_plot
from chanlab.pipelines.reproduce.results import Table
from chanlab.simulators.link.rates import TARGET_BLER, Curve, Figure
from chanlab.simulators.link.search import Estimator, Link, trace

Comparison = Mapping[str, Curve]  # by label, all on one link


@dataclass
class LinkBench:
    """The models of a reproduction, and how much to send through them."""

    models: Mapping[str, AnyEstimator]  # by the reproduction's labels
    blocks: int  # the most at one SNR
    users: int  # where the link has several
    on_progress: OnProgress = ignore_progress
    traced_earlier: Sequence[Curve] = ()  # the first curves, from before an interruption
    on_traced: Callable[[int, Curve], None] = lambda number, curve: None
    curves_so_far: int = 0

    def compare(self, link: Link, estimators: Mapping[str, Estimator]) -> Comparison:
        """The curve of perfect knowledge and of each estimator, on the same blocks."""
        everyone = {PERFECT: None, **estimators}
        curves: dict[str, Curve] = {}
        for label, estimator in everyone.items():
            curves[label] = self._trace(link, label, estimator, len(curves) / len(everyone))
        return curves

    def _trace(self, link: Link, label: str, estimator: Estimator | None, done: float) -> Curve:
        number = self.curves_so_far
        self.curves_so_far += 1
        if number < len(self.traced_earlier):
            return self.traced_earlier[number]

        def on_snr(snr_db: float) -> None:
            self.on_progress(f"Decoding with {label} at {snr_db:g} dB", done)

        # An SNR at which so many blocks have failed is above the target, and is left early.
        errors = max(1, round(self.blocks * TARGET_BLER))
        curve = trace(link, estimator, errors, (), on_snr)
        self.on_traced(number, curve)
        return curve


@dataclass(frozen=True)
class LinkFindings:
    """What a paper's link gives."""

    comparisons: Mapping[str, Comparison]  # by title
    claims: Sequence[Claim]


def lead(
    statement: str,
    paper: str,
    better: Curve,
    worse: Curve,
    *,
    at_least: float | None = 0.0,
    at_most: float | None = None,
) -> Claim:
    """By how many dB the one curve reaches 10% BLER before the other.

    A curve that never gets there would need more than the last SNR that it was given. The figure
    is then a bound, and its interval is open at one end.
    """
    if gap := worse.behind(better):
        ours = gap.db
        unit = "dB"
    elif better.threshold:
        ours = worse.points[-1].snr_db - better.threshold.db
        unit = "dB or more"
    elif worse.threshold:
        ours = worse.threshold.db - better.points[-1].snr_db
        unit = "dB or less"
    else:
        ours = math.nan
        unit = "as neither reaches 10% BLER"
    return Claim(statement, paper, ours, unit, at_least, at_most, _lead_interval(better, worse))


def _lead_interval(better: Curve, worse: Curve) -> Interval:
    if better.trajectories < FEWEST_TRAJECTORIES:
        return UNBOUNDED
    gap = worse.behind(better)
    if gap and gap.interval:
        return gap.interval
    # The paired interval reaches past the SNRs simulated. Each curve alone may still set a limit.
    better_low, better_high = _threshold_interval(better)
    worse_low, worse_high = _threshold_interval(worse)
    return worse_low - better_high, worse_high - better_low


def _threshold_interval(curve: Curve) -> Interval:
    """Where the curve may reach 10% BLER: at least above the SNRs at which it surely does not."""
    if curve.threshold and curve.threshold.interval:
        return curve.threshold.interval
    low = -math.inf
    for point in curve.points:
        if point.bler_interval[0] <= TARGET_BLER:
            break
        low = point.snr_db
    return low, math.inf


def tables(title: str, curves: Comparison) -> list[Table]:
    """BLER and BER by SNR, and the SNR that each estimator needs."""
    snr_db = sorted({point.snr_db for curve in curves.values() for point in curve.points})
    found = []
    for rate in ("bler", "ber"):
        rates = {
            label: {point.snr_db: getattr(point, rate) for point in curve.points}
            for label, curve in curves.items()
        }
        rows = [[f"{snr:g}", *(rates[label].get(snr) for label in curves)] for snr in snr_db]
        found.append(Table(f"{title} ({rate.upper()})", ["SNR, dB", *curves], rows))
    thresholds = Table(
        f"{title} (dB at 10% BLER, with 95% intervals)",
        ["estimator", "SNR", "from", "to", "behind perfect", "from", "to"],
        [
            [label, *_cells(curve.threshold), *_cells(curve.behind(curves[PERFECT]))]
            for label, curve in curves.items()
        ],
    )
    return [*found, thresholds]


def plot(title: str, curves: Comparison) -> bytes:
    """BLER over SNR with each point's interval, as a PNG file."""
    figure, axes = new_plot(title, "SNR, dB", "BLER")
    for label, curve in curves.items():
        points = [point for point in curve.points if point.block_errors]
        snr_db = [point.snr_db for point in points]
        (line,) = axes.plot(snr_db, [p.bler for p in points], "o-", markersize=4, label=label)
        low = [point.bler_interval[0] for point in points]
        high = [point.bler_interval[1] for point in points]
        axes.vlines(snr_db, low, high, color=line.get_color(), alpha=0.3)
    axes.axhline(TARGET_BLER, color="grey", linestyle="--", linewidth=1)
    axes.set(yscale="log", ylim=(1e-3, 1.1))
    return finish_plot(figure)


def _cells(figure: Figure | None) -> tuple[float | None, ...]:
    """The figure and the two ends of its interval."""
    if figure is None:
        return None, None, None
    return figure.db, *(figure.interval or (None, None))
