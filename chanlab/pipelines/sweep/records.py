"""What a sweep writes to MLflow."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

from chanlab.estimators.space import Value
from chanlab.pipelines.sweep.plan import SweepOptions
from chanlab.pipelines.trial import Outcome, Scored
from chanlab.platform.cards import Card
from chanlab.platform.datasets import DatasetVersion
from chanlab.platform.files import Files
from chanlab.platform.interrupts import uninterrupted
from chanlab.platform.tracking import Tracker
from chanlab.radio.measures import Errors
from chanlab.simulators import limit_kind


@dataclass(frozen=True)
class Records:
    tracker: Tracker
    dataset: DatasetVersion
    sweep_id: str
    limit: Errors | None = None  # on the test split

    @classmethod
    @contextmanager
    def open(
        cls,
        tracker: Tracker,
        dataset: DatasetVersion,
        options: SweepOptions,
        cards: Callable[[], Iterable[Card]],
    ) -> Iterator["Records"]:
        """Start the sweep's run, or take up the last one if the same command was cut short.

        The caller holds the scenario's lock, so a run that is marked as running before or after
        the block is dead. `cards` gives the trials that the studies have as finished.
        """
        _end_dead_runs(tracker, dataset.name, cards())
        try:
            with tracker.ending(_sweep_run(tracker, dataset, options)) as sweep_id:
                yield cls(tracker, dataset, sweep_id)
        except BaseException:
            with uninterrupted():
                _end_dead_runs(tracker, dataset.name, cards())
            raise

    def with_limit(self, compute: Callable[[], Errors | None]) -> "Records":
        """Give cards their gap. The limit is computed once for a dataset version, as a run."""
        kind = limit_kind(self.dataset.scenario)
        limit = self.tracker.limit(self.dataset) if kind else None
        if kind and limit is None and (limit := compute()):
            with self.tracker.ending(self.start(kind, {}, kind="limit")) as run_id:
                by_snr = _by_snr(limit.snr_db, limit.by_snr_db.tolist(), "limit_db")
                self.tracker.log_metrics(run_id, {"limit_db": limit.nmse_db} | by_snr)
                self.tracker.log_errors(run_id, {"test": limit})
        return replace(self, limit=limit)

    def start(self, name: str, params: Mapping[str, Any], kind: str = "trial") -> str:
        dataset = self.dataset
        return self.tracker.start_run(
            dataset.name, name, kind=kind, params=params, dataset=dataset, parent=self.sweep_id
        )

    def log_training(self, run_id: str, outcome: Outcome) -> None:
        curve = outcome.curve
        self.tracker.set_tag(run_id, "host", outcome.host)
        self.tracker.log_metrics(run_id, {"fit_seconds": outcome.fit_seconds})
        for name in ("train_loss", "validation_nmse_db") if curve else ():
            points = [(point.step, getattr(point, name)) for point in curve]
            self.tracker.log_curve(run_id, f"learning/{name}", points)

    def log_scored(
        self, run_id: str, family: str, settings: dict[str, Value], scored: Scored
    ) -> Card:
        validation, test = scored.validation, scored.test
        card = Card(
            family=family,
            settings=settings,
            run_id=run_id,
            dataset=self.dataset.reference,
            dataset_digest=self.dataset.digest,
            nmse_db=test.nmse_db,
            nmse_interval_db=list(test.interval_db()),
            validation_nmse_db=validation.nmse_db,
            snr_db=list(test.snr_db),
            nmse_by_snr_db=test.by_snr_db.round(3).tolist(),
            validation_nmse_by_snr_db=validation.by_snr_db.round(3).tolist(),
            latency_ms=scored.latency_ms,
            parameters=scored.parameters,
            gap_to_limit_db=test.nmse_db - self.limit.nmse_db if self.limit else None,
            limit_kind=limit_kind(self.dataset.scenario),
        )
        self.log_card(run_id, card)
        self.tracker.log_files(run_id, scored.files, "estimator")
        self.tracker.log_errors(run_id, {"validation": validation, "test": test})
        return card

    def log_card(self, run_id: str, card: Card) -> None:
        headline = {"nmse_db", "validation_nmse_db", "gap_to_limit_db", "latency_ms", "parameters"}
        by_snr = _by_snr(card.snr_db, card.nmse_by_snr_db, "nmse_db")
        self.tracker.log_metrics(run_id, card.model_dump(include=headline) | by_snr)

    def estimator_files(self, card: Card) -> Files:
        return self.tracker.read_files(card.run_id, "estimator")

    def validation_errors(self, card: Card) -> Errors:
        return self.tracker.read_errors(card.run_id, "validation")


def _sweep_run(tracker: Tracker, dataset: DatasetVersion, options: SweepOptions) -> str:
    params = {"command": options.command(dataset.reference)}
    for last in tracker.runs(dataset.name, "sweep")[:1]:
        if last.info.status == "KILLED" and last.data.params == params:
            tracker.reopen_run(last.info.run_id)
            return str(last.info.run_id)
    name = f"sweep {dataset.reference}"
    return tracker.start_run(dataset.name, name, kind="sweep", params=params, dataset=dataset)


def _end_dead_runs(tracker: Tracker, scenario: str, cards: Iterable[Card]) -> None:
    finished = {card.run_id for card in cards}
    for kind in ("trial", "limit", "sweep"):
        for run in tracker.runs(scenario, kind, "RUNNING"):
            if run.info.run_id in finished:  # its study had the result
                tracker.end_run(run.info.run_id)
            else:
                tracker.end_run(run.info.run_id, "KILLED", "The sweep ended before this run did.")


def _by_snr(snr_db: Iterable[float], values: Iterable[float], name: str) -> dict[str, float]:
    return {f"{name}_at_snr/{snr:g}": value for snr, value in zip(snr_db, values, strict=True)}
