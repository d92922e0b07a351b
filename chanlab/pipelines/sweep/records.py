"""What a sweep writes to MLflow."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

from chanlab.estimators.base import Checkpoint
from chanlab.estimators.space import Value
from chanlab.pipelines.sweep.plan import SweepOptions
from chanlab.pipelines.sweep.trial import Scored
from chanlab.platform.cards import Card
from chanlab.platform.datasets import DatasetVersion
from chanlab.platform.files import Files, pack_errors, unpack_errors
from chanlab.platform.tracking import Tracker
from chanlab.radio.measures import Errors

_INTERRUPTED = "The sweep's process ended before this run did."


@dataclass(frozen=True)
class Records:
    tracker: Tracker
    dataset: DatasetVersion
    sweep_id: str

    @classmethod
    def open(cls, tracker: Tracker, dataset: DatasetVersion, options: SweepOptions) -> "Records":
        """Start the sweep's run, or take up the last one if the same command was cut short.

        The caller holds the scenario's lock, so a run that is still marked as running is dead.
        """
        name = dataset.name
        for kind in ("trial", "sweep"):
            for run in tracker.runs(name, kind, "RUNNING"):
                tracker.end_run(run.info.run_id, "KILLED", _INTERRUPTED)
        params = {"dataset": dataset.reference} | {k: str(v) for k, v in asdict(options).items()}
        for last in tracker.runs(name, "sweep")[:1]:
            if last.info.status == "KILLED" and last.data.params == params:
                tracker.reopen_run(last.info.run_id)
                return cls(tracker, dataset, last.info.run_id)
        run_id = tracker.start_run(
            name, f"sweep {dataset.reference}", kind="sweep", params=params, dataset=dataset
        )
        return cls(tracker, dataset, run_id)

    def start(self, name: str, params: Mapping[str, Any]) -> str:
        dataset = self.dataset
        return self.tracker.start_run(
            dataset.name, name, kind="trial", params=params, dataset=dataset, parent=self.sweep_id
        )

    def log_training(self, run_id: str, curve: list[Checkpoint], seconds: float) -> None:
        self.tracker.log_metrics(run_id, {"fit_seconds": seconds})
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
            nmse_interval_db=test.interval_db(),
            validation_nmse_db=validation.nmse_db,
            snr_db=list(test.snr_db),
            nmse_by_snr_db=test.by_snr_db.round(3).tolist(),
            validation_nmse_by_snr_db=validation.by_snr_db.round(3).tolist(),
            latency_ms=scored.latency_ms,
            parameters=scored.parameters,
        )
        self.log_card(run_id, card)
        self.tracker.log_files(run_id, scored.files, "estimator")
        errors = {"validation.npz": pack_errors(validation), "test.npz": pack_errors(test)}
        self.tracker.log_files(run_id, errors, "errors")
        return card

    def log_card(self, run_id: str, card: Card) -> None:
        headline = {"nmse_db", "validation_nmse_db", "gap_to_limit_db", "latency_ms", "parameters"}
        by_snr = {
            f"nmse_db_at_snr/{snr:g}": value
            for snr, value in zip(card.snr_db, card.nmse_by_snr_db, strict=True)
        }
        self.tracker.log_metrics(run_id, card.model_dump(include=headline) | by_snr)

    def estimator_files(self, card: Card) -> Files:
        return self.tracker.read_files(card.run_id, "estimator")

    def validation_errors(self, card: Card) -> Errors:
        return unpack_errors(self.tracker.read_files(card.run_id, "errors")["validation.npz"])
