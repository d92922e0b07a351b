"""Takes a running job's messages to its MLflow run, a batch at a time."""

import time
from dataclasses import replace

from chanlab.estimators.base import Checkpoint
from chanlab.pipelines.runner import checkpoints
from chanlab.pipelines.runner.checkpoints import Saved
from chanlab.pipelines.trial import Printed, State, SystemMetrics
from chanlab.platform.tracking import Tracker

# A write to MLflow costs about as much as a training step, so short jobs write once, at their end.
_METRICS_EVERY_S = 2.0
_FILES_EVERY_S = 5.0
_LONGEST_OUTPUT = 2**20  # characters; the end is kept


class Journal:
    """Collects a job's curve, output, system metrics and training states.

    `latest` is the latest point of the curve. `saved` is the latest training state, and
    `saved_progress` the share of the job's budget that was spent by then.
    """

    def __init__(self, tracker: Tracker, run_id: str, saved: Saved | None) -> None:
        self.saved = saved
        self.saved_progress = 0.0
        self.latest: Checkpoint | None = None
        self._tracker = tracker
        self._run_id = run_id
        self._points: list[tuple[str, int, float]] = []
        self._output = ""
        self._output_name = time.strftime("%Y-%m-%dT%H%M%S.txt")
        self._new_output = False
        self._new_state = False
        self._state_awaits_point = False  # a fit sends a state, and then the point that it is of
        self._metrics_at = time.monotonic()
        self._files_at = time.monotonic()

    def add(self, message: object) -> None:
        """Take one of the messages that `trial.run_job` sends."""
        if isinstance(message, Checkpoint):
            self.latest = message
            self._points += [
                ("learning/train_loss", message.step, message.train_loss),
                ("learning/validation_nmse_db", message.step, message.validation_nmse_db),
                ("progress", message.step, message.progress),
            ]
            if self.saved and self._state_awaits_point:
                self.saved = replace(self.saved, seconds=message.seconds)
                self.saved_progress = min(message.progress, 1.0)
            self._state_awaits_point = False
        elif isinstance(message, State):
            self.saved = replace(self.saved or Saved(b"", 0.0), content=message.content)
            self._state_awaits_point = True
            self._new_state = True
        elif isinstance(message, SystemMetrics):
            step = self.latest.step if self.latest else 0
            self._points += [(f"system/{name}", step, v) for name, v in message.values.items()]
        elif isinstance(message, Printed):
            self._output = (self._output + message.text)[-_LONGEST_OUTPUT:]
            self._new_output = True

    def write_if_due(self) -> None:
        """Write what has waited for a few seconds."""
        if time.monotonic() > self._metrics_at + _METRICS_EVERY_S:
            self._write_metrics()
        if time.monotonic() > self._files_at + _FILES_EVERY_S:
            self._write_files()

    def write(self) -> None:
        """Write all that is still unwritten."""
        self._write_files()
        self._write_metrics()

    def _write_metrics(self) -> None:
        self._tracker.log_points(self._run_id, self._points)
        self._points = []
        self._metrics_at = time.monotonic()

    def _write_files(self) -> None:
        if self.saved and self._new_state:
            self.saved = replace(self.saved, number=self.saved.number + 1)
            checkpoints.store(self._tracker, self._run_id, self.saved)
        if self._new_output:
            files = {self._output_name: self._output.encode(errors="replace")}
            self._tracker.log_files(self._run_id, files, "output")
        self._new_state = False
        self._new_output = False
        self._files_at = time.monotonic()
