"""What the API tells Prometheus about its replies, by scenario and model."""

import os
from dataclasses import dataclass

from prometheus_client import CollectorRegistry, Counter, Histogram, generate_latest
from prometheus_client.multiprocess import MultiProcessCollector

from chanlab.api.pilot_fit import PilotFit
from chanlab.api.warning_counter import WarningCounter
from chanlab.platform.cards import Model

_LABELS = ("scenario", "family", "version")
_BUCKETS_S = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1, 5)
_BUCKETS_RATIO = (0.1, 0.25, 0.5, 0.75, 1, 1.25, 1.5, 2, 4, 10, 100)
_BUCKETS_SNR_DB = tuple(range(-10, 41, 5))
_BUCKETS_NMSE_DB = tuple(range(-45, 1, 3))


@dataclass(frozen=True)
class _Series:
    """The metrics of the replies, for all models or with the labels of one."""

    seconds: Histogram
    residual: Histogram
    snr: Histogram
    expected_nmse: Histogram
    warned: Counter

    def of_model(self, *labels: object) -> "_Series":
        """All start at zero at once, so that Prometheus can take one as a share of another."""
        return _Series(
            self.seconds.labels(*labels),
            self.residual.labels(*labels),
            self.snr.labels(*labels),
            self.expected_nmse.labels(*labels),
            self.warned.labels(*labels),
        )


class Metrics:
    """One worker's counters and histograms. Use it from one thread."""

    def __init__(self) -> None:
        self.registry = CollectorRegistry()
        self.refused = Counter(
            "chanlab_estimate_refused",
            "Requests to /estimate that were refused.",
            registry=self.registry,
        )
        self._all = _Series(
            self._histogram("seconds", "Time to answer /estimate, waiting included.", _BUCKETS_S),
            self._histogram(
                "pilot_residual_ratio",
                "Power of the pilots less the estimate, over the noise variance.",
                _BUCKETS_RATIO,
            ),
            self._histogram("snr_db", "SNR of the pilots.", _BUCKETS_SNR_DB),
            self._histogram(
                "expected_nmse_db",
                "The error variance that a reply states, over the channel's power.",
                _BUCKETS_NMSE_DB,
            ),
            Counter(
                "chanlab_estimate_warned",
                "Replies of /estimate with any warning.",
                _LABELS,
                registry=self.registry,
            ),
        )
        self._by_kind = WarningCounter(self.registry)
        self._by_model: dict[tuple[str, str, int], _Series] = {}

    def count(
        self, model: Model, seconds: float, warnings: tuple[str, ...], fit: PilotFit | None
    ) -> None:
        """Record a reply that took so many seconds."""
        labels = (model.scenario, model.family, model.version)
        if labels not in self._by_model:
            self._by_model[labels] = self._all.of_model(*labels)
        series = self._by_model[labels]
        series.seconds.observe(seconds)
        if fit:
            series.residual.observe(fit.residual_ratio)
            series.snr.observe(fit.snr_db)
            series.expected_nmse.observe(fit.expected_nmse_db)
        if warnings:
            series.warned.inc()
            self._by_kind.count(model, warnings)

    def text(self) -> bytes:
        """The metrics of all workers, in Prometheus's format."""
        if "PROMETHEUS_MULTIPROC_DIR" not in os.environ:
            return generate_latest(self.registry)
        all_workers = CollectorRegistry()
        MultiProcessCollector(all_workers)
        return generate_latest(all_workers)

    def _histogram(self, name: str, text: str, buckets: tuple[float, ...]) -> Histogram:
        return Histogram(
            f"chanlab_estimate_{name}", text, _LABELS, buckets=buckets, registry=self.registry
        )
