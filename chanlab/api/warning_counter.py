"""The Prometheus counter of the warnings in replies."""

import re
from collections import defaultdict

from prometheus_client import CollectorRegistry, Counter

from chanlab.platform.cards import Model

_KIND = re.compile(r"([a-z][a-z0-9_-]{0,31}):")
# Each kind is a time series for good, and a user's family may invent kinds without end.
_MOST_KINDS = 16  # for one model
_OTHER = "other"


class WarningCounter:
    """Counts a reply once for each kind of warning that it has. Use it from one thread."""

    def __init__(self, registry: CollectorRegistry) -> None:
        self._counter = Counter(
            "chanlab_estimate_warnings",
            "Replies of /estimate with a warning of this kind.",
            ["scenario", "family", "version", "kind"],
            registry=registry,
        )
        self._kinds: defaultdict[str, set[str]] = defaultdict(set)  # by run

    def count(self, model: Model, warnings: tuple[str, ...]) -> None:
        for kind in {self._kind(model, warning) for warning in warnings}:
            self._counter.labels(model.scenario, model.family, model.version, kind).inc()

    def _kind(self, model: Model, warning: str) -> str:
        match = _KIND.match(warning)
        if match is None:
            return _OTHER
        known = self._kinds[model.run_id]
        if len(known) < _MOST_KINDS:
            known.add(match[1])
        return match[1] if match[1] in known else _OTHER
