"""A link's finished curves in its run's artifacts, so that an interrupted link keeps them."""

import json
from dataclasses import dataclass

import numpy as np

from chanlab.platform.tracking import Tracker
from chanlab.simulators.link.rates import Curve, Point

_FOLDER = "curves"
_FORMAT = 1


@dataclass(frozen=True)
class Traced:
    """A message: a curve is finished. A link's curves are numbered in the order of tracing."""

    number: int
    curve: Curve


def store(tracker: Tracker, run_id: str, traced: Traced) -> None:
    curve = traced.curve
    stored = {
        "format": _FORMAT,
        "trajectories": curve.trajectories,
        "points": [[p.snr_db, p.errors.tolist(), p.bits_per_block] for p in curve.points],
    }
    tracker.log_files(run_id, {f"{traced.number}.json": json.dumps(stored).encode()}, _FOLDER)


def load(tracker: Tracker, run_id: str) -> list[Curve]:
    """In their order, up to the first that is missing or was cut short."""
    files = tracker.read_files(run_id, _FOLDER) if tracker.has_files(run_id, _FOLDER) else {}
    curves = []
    for number in range(len(files)):
        try:
            stored = json.loads(files[f"{number}.json"])
        except (KeyError, ValueError):
            break
        points = (Point(snr, np.array(errors), bits) for snr, errors, bits in stored["points"])
        curves.append(Curve(tuple(points), stored["trajectories"]))
    return curves
