"""What a sweep or a training writes to MLflow."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

from chanlab.pipelines.scoring import Scores, interval_db, thinned
from chanlab.pipelines.trial import Job, Outcome
from chanlab.platform.cards import Card
from chanlab.platform.datasets import DatasetVersion
from chanlab.platform.files import Files
from chanlab.platform.tracking import Tracker
from chanlab.radio.measures import Errors
from chanlab.simulators import limit_kind

_HEADLINE = {
    *("nmse_db", "validation_nmse_db", "gap_to_limit_db", "gain_over_front_end_db"),
    *("latency_ms", "latency_p99_ms", "parameters", "scored_every"),
}


@dataclass(frozen=True)
class Records:
    tracker: Tracker
    dataset: DatasetVersion
    parent_id: str  # the run of the command, under which the others go
    limit: Errors | None = None  # on the test split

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
            dataset.name, name, kind=kind, params=params, dataset=dataset, parent=self.parent_id
        )

    def log_outcome(self, run_id: str, job: Job, outcome: Outcome) -> Card | None:
        """Returns the model's card, if it was scored on both splits."""
        self.tracker.set_tag(run_id, "host", outcome.host)
        self.tracker.log_files(run_id, outcome.files, "estimator")
        metrics = {"fit_seconds": outcome.fit_seconds, "sample_nmse_db": outcome.sample_nmse_db}
        scores = outcome.scores
        if scores is None:
            self.tracker.log_metrics(run_id, metrics | {"latency_ms": outcome.latency.latency_ms})
            return None
        card = self._card(run_id, job, outcome, scores)
        self.tracker.log_errors(run_id, {"validation": scores.validation, "test": scores.test})
        self.tracker.log_metrics(run_id, metrics | card_metrics(card))
        return card

    def estimator_files(self, run_id: str) -> Files:
        return self.tracker.read_files(run_id, "estimator")

    def validation_errors(self, card: Card) -> Errors:
        return self.tracker.read_errors(card.run_id, "validation")

    def _card(self, run_id: str, job: Job, outcome: Outcome, scores: Scores) -> Card:
        test = scores.test
        gap_db = None
        if self.limit:
            gap_db = test.nmse_db - thinned(self.limit, 1, scores.every).nmse_db
        gain_db = None
        if scores.front_end_test:
            gain_db = scores.front_end_test.nmse_db - test.nmse_db
        return Card(
            family=job.family.name,
            settings=job.settings,
            run_id=run_id,
            dataset=self.dataset.reference,
            dataset_digest=self.dataset.digest,
            nmse_db=test.nmse_db,
            nmse_interval_db=interval_db(test, scores.every),
            validation_nmse_db=scores.validation.nmse_db,
            snr_db=list(test.snr_db),
            nmse_by_snr_db=test.by_snr_db.round(3).tolist(),
            validation_nmse_by_snr_db=scores.validation.by_snr_db.round(3).tolist(),
            **asdict(outcome.latency),
            parameters=outcome.parameters,
            gap_to_limit_db=gap_db,
            limit_kind=limit_kind(self.dataset.scenario),
            front_end=outcome.front_end,
            gain_over_front_end_db=gain_db,
            scored_every=scores.every,
        )


def card_metrics(card: Card) -> dict[str, float | None]:
    by_snr = _by_snr(card.snr_db, card.nmse_by_snr_db, "nmse_db")
    return card.model_dump(include=_HEADLINE) | by_snr


def job_params(job: Job) -> dict[str, Any]:
    """A run's parameters. Settings have their family's name in front, so runs compare."""
    family = job.family.name
    settings = {f"{family}.{name}": value for name, value in job.settings.items()}
    return settings | {"family": family, "seed": job.budget.seed}


def _by_snr(snr_db: Iterable[float], values: Iterable[float], name: str) -> dict[str, float]:
    return {f"{name}_at_snr/{snr:g}": value for snr, value in zip(snr_db, values, strict=True)}
