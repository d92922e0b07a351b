"""Keeps a share of the requests. A request only joins a list; a thread does the writing."""

import logging
import random
import threading
from collections import defaultdict
from contextlib import AbstractContextManager
from typing import Any

from prometheus_client import CollectorRegistry, Counter

from chanlab.api.background import repeating
from chanlab.platform.spool import Spool
from chanlab.radio.layout import PilotLayout
from chanlab.radio.observation import Observation

_FLUSH_SECONDS = 1.0
_MOST_WAITING_BYTES = 64 * 2**20
_BYTES_BESIDE_THE_VALUES = 1000  # of an observation in memory

log = logging.getLogger(__name__)


class Recorder:
    """Captures each OFDM request with the probability `share`, and never makes one wait or fail."""

    def __init__(self, spool: Spool, share: float, metrics: CollectorRegistry) -> None:
        self._spool = spool
        self._share = share
        self._random = random.Random()
        self._lock = threading.Lock()  # never held while writing
        self._waiting: list[tuple[str, Observation]] = []
        self._waiting_bytes = 0
        self._failing = False
        self._counter = Counter(
            "chanlab_captured_requests",
            "Requests that were drawn for capture, and then kept or dropped.",
            ["scenario", "outcome"],
            registry=metrics,
        )

    def offer(self, scenario: str, observation: Observation[Any]) -> None:
        """Draw whether to capture a request. It is dropped if too many wait to be written."""
        if self._random.random() >= self._share or not isinstance(observation.layout, PilotLayout):
            return
        size = observation.values.nbytes + _BYTES_BESIDE_THE_VALUES
        with self._lock:
            if self._waiting_bytes + size <= _MOST_WAITING_BYTES:
                self._waiting.append((scenario, observation))
                self._waiting_bytes += size
                return
        self._counter.labels(scenario, "dropped").inc()

    def writing(self) -> AbstractContextManager[None]:
        """A thread writes the captured requests during the block."""
        return repeating(self.flush, _FLUSH_SECONDS, "capture", at_the_end=True)

    def flush(self) -> None:
        """Write what is waiting. What cannot be written is dropped."""
        with self._lock:
            waiting = self._waiting
            self._waiting = []
            self._waiting_bytes = 0
        alike = defaultdict(list)
        for scenario, observation in waiting:
            slots = observation.values.shape[1]
            alike[scenario, observation.layout, slots].append(observation)
        for (scenario, _, _), observations in alike.items():
            largest = max(observation.values.nbytes for observation in observations)
            per_file = max(1, self._spool.file_bytes // largest)
            for start in range(0, len(observations), per_file):
                self._write(scenario, observations[start : start + per_file])

    def _write(self, scenario: str, observations: list[Observation]) -> None:
        try:
            self._spool.append(scenario, observations)
            self._failing = False
        except Exception as error:  # whatever it is, serving goes on
            if not self._failing:
                log.warning("Cannot capture into %s, so dropping: %s", self._spool.folder, error)
            self._failing = True
        outcome = "dropped" if self._failing else "kept"
        self._counter.labels(scenario, outcome).inc(len(observations))
