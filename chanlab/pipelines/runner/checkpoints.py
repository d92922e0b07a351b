"""Training states in a run's artifacts, where any later driver finds them."""

import hashlib
import json
from dataclasses import dataclass

from chanlab.errors import ChanlabError
from chanlab.platform.faults import is_temporary
from chanlab.platform.tracking import Tracker

FORMAT = 1
_FOLDER = "checkpoint"


@dataclass(frozen=True)
class Saved:
    """A training state. Its file is a line of JSON, and then the family's own bytes."""

    content: bytes
    seconds: float  # of training, by then
    number: int = 0  # counts the states that the run has stored


def store(tracker: Tracker, run_id: str, saved: Saved) -> None:
    """Two files take turns, so a kill in the midst of writing leaves the state before."""
    header = {
        "format": FORMAT,
        "seconds": saved.seconds,
        "number": saved.number,
        "sha256": hashlib.sha256(saved.content).hexdigest(),
    }
    content = json.dumps(header).encode() + b"\n" + saved.content
    tracker.log_files(run_id, {f"state-{saved.number % 2}": content}, _FOLDER)


def load(tracker: Tracker, run_id: str) -> Saved | None:
    """The latest whole state, if the run has one."""
    if not tracker.has_files(run_id, _FOLDER):
        return None
    try:
        files = tracker.read_files(run_id, _FOLDER)
    except ChanlabError as error:
        if is_temporary(error) or tracker.has_files(run_id, _FOLDER):
            raise
        return None  # a user or `chanlab gc` has just deleted them
    whole = filter(None, map(_parse, files.values()))
    return max(whole, key=lambda saved: saved.number, default=None)


def delete(tracker: Tracker, run_id: str) -> None:
    """Free the states of a run that will not be trained on."""
    tracker.delete_files(run_id, _FOLDER)


def _parse(file: bytes) -> Saved | None:
    """None for a file that was cut short, or has another format."""
    line, _, content = file.partition(b"\n")
    try:
        header = json.loads(line)
    except ValueError:
        return None
    if header["format"] != FORMAT or header["sha256"] != hashlib.sha256(content).hexdigest():
        return None
    return Saved(content, header["seconds"], header["number"])
