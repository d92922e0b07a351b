"""What a paper's link is given, and how its curves become claims, tables and plots."""

import io
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from chanlab.estimators.base import AnyEstimator
from chanlab.pipelines.generate import OnProgress, ignore_progress
from chanlab.pipelines.link.pipeline import trace_all
from chanlab.pipelines.link.records import PERFECT
from chanlab.pipelines.reproduce.results import Claim, Table
from chanlab.simulators.link.rates import TARGET_BLER, Curve, Figure
from chanlab.simulators.link.search import Estimator, Link

Comparison = Mapping[str, Curve]  # by label, all on one link


@dataclass(frozen=True)
class LinkBench:
    models: Mapping[str, AnyEstimator]  # by the reproduction's labels
    blocks: int  # the most at one SNR
    users: int  # where the link has several
    on_progress: OnProgress = ignore_progress

    def compare(self, link: Link, estimators: Mapping[str, Estimator]) -> Comparison:
        errors = max(1, round(self.blocks * TARGET_BLER))
        return trace_all(link, {PERFECT: None, **estimators}, errors, (), self.on_progress)


@dataclass(frozen=True)
class LinkFindings:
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
    """By how many dB the one curve reaches 10% BLER before the other."""
    if gap := worse.behind(better):
        return Claim(statement, paper, gap.db, "dB", at_least, at_most, gap.interval)
    if not (better.threshold or worse.threshold):
        return Claim(statement, paper, 0, "of the two reach 10% BLER", at_least=1)
    # The curve that never gets there would need more than the last SNR that it was given.
    first, second = (
        c.threshold.db if c.threshold else c.points[-1].snr_db for c in (better, worse)
    )
    unit = "dB or more" if better.threshold else "dB or less"
    return Claim(statement, paper, second - first, unit, at_least, at_most)


def tables(title: str, curves: Comparison) -> Iterator[Table]:
    snr_db = sorted({point.snr_db for curve in curves.values() for point in curve.points})
    for rate in ("bler", "ber"):
        rates = {
            label: {point.snr_db: getattr(point, rate) for point in curve.points}
            for label, curve in curves.items()
        }
        yield Table(
            f"{title} ({rate.upper()})",
            ["SNR, dB", *curves],
            [[f"{snr:g}", *(rates[label].get(snr) for label in curves)] for snr in snr_db],
        )
    yield Table(
        f"{title} (dB at 10% BLER, with 95% intervals)",
        ["estimator", "SNR", "from", "to", "behind perfect", "from", "to"],
        [
            [label, *_cells(curve.threshold), *_cells(curve.behind(curves[PERFECT]))]
            for label, curve in curves.items()
        ],
    )


def plot(title: str, curves: Comparison) -> bytes:
    from matplotlib.figure import Figure as Canvas

    canvas = Canvas(figsize=(8, 4.5), layout="constrained")
    axes = canvas.subplots()
    for label, curve in curves.items():
        points = [point for point in curve.points if point.block_errors]
        snr_db, intervals = [p.snr_db for p in points], [p.bler_interval for p in points]
        (line,) = axes.plot(snr_db, [p.bler for p in points], "o-", markersize=4, label=label)
        low, high = ([ends[side] for ends in intervals] for side in (0, 1))
        axes.vlines(snr_db, low, high, color=line.get_color(), alpha=0.3)
    axes.axhline(TARGET_BLER, color="grey", linestyle="--", linewidth=1)
    axes.set(title=title, xlabel="SNR, dB", ylabel="BLER", yscale="log", ylim=(1e-3, 1.1))
    axes.grid(alpha=0.3)
    canvas.legend(loc="outside right center", frameon=False)
    image = io.BytesIO()
    canvas.savefig(image, format="png", dpi=120)
    return image.getvalue()


def _cells(figure: Figure | None) -> tuple[float | None, ...]:
    return (figure.db, *(figure.interval or (None, None))) if figure else (None, None, None)
