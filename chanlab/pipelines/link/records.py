"""A link's result, and its place in MLflow."""

import json
from collections.abc import Mapping, Sequence

from pydantic import BaseModel, ConfigDict, Field

from chanlab.errors import InputError
from chanlab.platform.cards import Model
from chanlab.platform.tracking import Tracker
from chanlab.radio.spec import check_name
from chanlab.simulators.link.rates import Curve, Interval

FORMAT = 1
KIND = "link"
PERFECT = "perfect"
BASELINE = "fir"  # the estimator that an open gNB ships
_FOLDER = "link"
_FILE = "link.json"
_HEADLINE = {"snr_at_10pct_bler_db", "gap_to_perfect_db", "gain_over_fir_db"}


class LinkPoint(BaseModel):
    """One estimator at one SNR. Intervals are 95%, over trajectories."""

    model_config = ConfigDict(frozen=True)

    estimator: str = Field(description="A family, or `perfect`.")
    snr_db: float
    ber: float
    bler: float
    ber_interval: Interval
    bler_interval: Interval
    blocks: int
    block_errors: int
    bits: int
    bit_errors: int
    # The rest is the same for all points of an estimator.
    snr_at_10pct_bler_db: float | None = Field(description="Null if BLER does not cross 10%.")
    snr_at_10pct_bler_interval_db: Interval | None
    gap_to_perfect_db: float | None = Field(description="At 10% BLER.")
    gap_to_perfect_interval_db: Interval | None
    gain_over_fir_db: float | None = Field(
        default=None, description="The SNR saved at 10% BLER; null if `fir` was not in the link."
    )
    gain_over_fir_interval_db: Interval | None = None
    version: int | None = Field(description="In the registry; null if it needs no model.")
    setup: str = Field(description="The modulation, code and channels, as a caption.")


def as_points(
    curves: Mapping[str, Curve], models: Mapping[str, Model], setup: str
) -> list[LinkPoint]:
    """Every point of every curve, with its curve's thresholds. `setup` is their caption."""
    points = []
    for name, curve in curves.items():
        threshold = curve.threshold
        gap = curve.behind(curves[PERFECT])
        gain = curves[BASELINE].behind(curve) if BASELINE in curves else None
        points += [
            LinkPoint(
                estimator=name,
                snr_db=point.snr_db,
                ber=point.ber,
                bler=point.bler,
                ber_interval=point.ber_interval,
                bler_interval=point.bler_interval,
                blocks=point.errors.size,
                block_errors=point.block_errors,
                bits=point.errors.size * point.bits_per_block,
                bit_errors=int(point.errors.sum()),
                snr_at_10pct_bler_db=threshold.db if threshold else None,
                snr_at_10pct_bler_interval_db=threshold.interval if threshold else None,
                gap_to_perfect_db=gap.db if gap else None,
                gap_to_perfect_interval_db=gap.interval if gap else None,
                gain_over_fir_db=gain.db if gain else None,
                gain_over_fir_interval_db=gain.interval if gain else None,
                version=models[name].version if name in models else None,
                setup=setup,
            )
            for point in curve.points
        ]
    return points


def log_link(
    tracker: Tracker, run_id: str, points: Sequence[LinkPoint], models: Mapping[str, Model]
) -> None:
    """Log all points on the link's run, and each model's own points on that model's run."""
    tracker.log_files(run_id, _document(run_id, points), _FOLDER)
    for name in {point.estimator for point in points}:
        own = [point for point in points if point.estimator == name]
        headline = _metrics(own[0])
        tracker.log_metrics(run_id, {f"{key}/{name}": value for key, value in headline.items()})
        if name in models:
            tracker.log_metrics(models[name].run_id, headline)
            tracker.log_files(models[name].run_id, _document(run_id, own), _FOLDER)


def latest_link(tracker: Tracker, scenario_name: str) -> list[LinkPoint] | None:
    """The points of the scenario's last finished link, or None if there was none."""
    runs = tracker.runs(check_name(scenario_name), KIND, "FINISHED")
    if not runs:
        return None
    run_id = runs[0].info.run_id
    document = json.loads(tracker.read_files(run_id, _FOLDER)[_FILE])
    if document["format"] != FORMAT:
        raise InputError(
            f"the link of run {run_id} has format {document['format']} and this "
            f"chanlab reads format {FORMAT}: upgrade chanlab"
        )
    return [LinkPoint(**point) for point in document["points"]]


def _metrics(point: LinkPoint) -> dict[str, float | None]:
    low, high = point.gain_over_fir_interval_db or (None, None)
    ends = {"gain_over_fir_low_db": low, "gain_over_fir_high_db": high}
    return point.model_dump(include=_HEADLINE) | ends


def _document(run_id: str, points: Sequence[LinkPoint]) -> dict[str, bytes]:
    content = {"format": FORMAT, "run_id": run_id, "points": [p.model_dump() for p in points]}
    return {_FILE: json.dumps(content, indent=2).encode()}
