"""What a sweep or a training writes to MLflow."""

from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, replace

from chanlab.pipelines.scoring import Scores, interval_db, scores_of, thinned
from chanlab.pipelines.trial import Job, Outcome
from chanlab.platform.cards import Card, metrics_by_snr, scenario_digest
from chanlab.platform.datasets import Datasets, DatasetVersion
from chanlab.platform.files import Files
from chanlab.platform.locks import shared_lock
from chanlab.platform.tracking import Tracker
from chanlab.radio.measures import Errors
from chanlab.simulators import limit_kind


@dataclass(frozen=True)
class Records:
    """The runs of one command on one dataset version."""

    tracker: Tracker
    dataset: DatasetVersion
    parent_id: str  # the run of the command, under which the others go
    limit: Errors | None = None  # on the test split

    def with_limit(self, compute: Callable[[], Errors | None]) -> "Records":
        """These records with the limit, from which cards get their gap.

        `compute` is called once for a dataset version, and its result is kept as a run.

        Raises:
            NotFoundError: if the dataset version has just been removed.
        """
        # `data remove` holds this lock while it looks for runs that are in progress.
        workspace = self.tracker.workspace
        with shared_lock(workspace, f"dataset-{self.dataset.name}"):
            Datasets(workspace).find(self.dataset.reference)
        kind = limit_kind(self.dataset.scenario)
        if kind is None:
            return self
        limit = self.tracker.limit(self.dataset)
        if limit is None:
            limit = compute()
            if limit is not None:
                self._log_limit(kind, limit)
        return replace(self, limit=limit)

    def start(self, name: str, params: Mapping[str, object], kind: str = "trial") -> str:
        """Start a run under the command's own, and return its id."""
        dataset = self.dataset
        return self.tracker.start_run(
            dataset.name, name, kind=kind, params=params, dataset=dataset, parent=self.parent_id
        )

    def log_outcome(self, run_id: str, job: Job, outcome: Outcome) -> Card | None:
        """Log a job's model and scores. Returns its card, if it was scored on both splits."""
        self.tracker.set_tag(run_id, "host", outcome.host)
        self.tracker.log_files(run_id, outcome.files, "estimator")
        metrics = {"fit_seconds": outcome.fit_seconds, "sample_nmse_db": outcome.sample_nmse_db}
        scores = outcome.scores
        if scores is None:
            self.tracker.log_metrics(run_id, metrics | {"latency_ms": outcome.latency.latency_ms})
            return None
        card = self._card(run_id, job, outcome, scores)
        self.tracker.log_errors(run_id, {"validation": scores.validation, "test": scores.test})
        self.tracker.log_metrics(run_id, metrics | card.metrics())
        return card

    def estimator_files(self, run_id: str) -> Files:
        """The model that a run has logged. Raises DeletedError if it is gone."""
        return self.tracker.read_files(run_id, "estimator")

    def _log_limit(self, kind: str, limit: Errors) -> None:
        by_snr = metrics_by_snr("limit_db", limit.snr_db, limit.by_snr_db.tolist())
        with self.tracker.ending(self.start(kind, {}, kind="limit")) as run_id:
            self.tracker.log_metrics(run_id, {"limit_db": limit.nmse_db} | by_snr)
            self.tracker.log_errors(run_id, {"test": limit})

    def _card(self, run_id: str, job: Job, outcome: Outcome, scores: Scores) -> Card:
        test = scores.test
        gap_db = None
        if self.limit:
            gap_db = test.nmse_db - thinned(self.limit, 1, scores.every).nmse_db
        gain_db = None
        if scores.front_end_test and scores.front_end_test.resolved and test.resolved:
            gain_db = scores.front_end_test.nmse_db - test.nmse_db
        margin_db = 0.0
        if scores.every > 1:
            _, worst_db = interval_db(scores.validation, scores.every)
            margin_db = worst_db - scores.validation.nmse_db
        return Card(
            family=job.family.name,
            settings=job.settings,
            run_id=run_id,
            dataset=self.dataset.reference,
            dataset_digest=self.dataset.digest,
            scenario_digest=scenario_digest(self.dataset.scenario),
            **scores_of(test, scores.every),
            validation_nmse_db=scores.validation.nmse_db,
            validation_nmse_by_snr_db=scores.validation.by_snr_db.round(3).tolist(),
            **asdict(outcome.latency),
            parameters=outcome.parameters,
            gap_to_limit_db=gap_db,
            limit_kind=limit_kind(self.dataset.scenario),
            front_end=outcome.front_end,
            gain_over_front_end_db=gain_db,
            scored_every=scores.every,
            sampling_margin_db=margin_db,
        )


def job_params(job: Job) -> dict[str, object]:
    """A run's parameters. Settings have their family's name in front, so runs compare."""
    family = job.family.name
    settings = {f"{family}.{name}": value for name, value in job.settings.items()}
    return {**settings, "family": family, "seed": job.budget.seed}
