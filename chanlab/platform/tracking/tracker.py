"""MLflow's runs, with their parameters, metrics and files."""

import json
import tempfile
import time
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import Literal

from mlflow.entities import Dataset, DatasetInput, InputTag, Metric, Param, Run
from mlflow.store.artifact.artifact_repo import ArtifactRepository
from mlflow.store.artifact.artifact_repository_registry import get_artifact_repository

from chanlab.platform.cards import scenario_digest
from chanlab.platform.datasets import DatasetVersion
from chanlab.platform.files import Files, in_folder, pack_errors, unpack_errors
from chanlab.platform.services import Service
from chanlab.platform.tracking.connection import Connection, DeletedError
from chanlab.platform.tracking.experiments import ensure_experiment, find_experiment
from chanlab.platform.tracking.provenance import code_version
from chanlab.platform.tracking.ui import Ui, find_ui, run_ui
from chanlab.platform.workspace import Workspace
from chanlab.radio.measures import Errors

Status = Literal["FINISHED", "FAILED", "KILLED"]

_NOTE = "mlflow.note.content"  # the tag that the UI shows as a run's description
_LONGEST_NOTE = 5000  # characters


class Tracker:
    """The runs of a workspace, in one experiment for each scenario.

    Users may delete a run at any time, and it then stays deleted. What is written to such a run is
    dropped, it has no files, and reading one of them raises `DeletedError`.
    """

    def __init__(self, workspace: Workspace) -> None:
        self.workspace = workspace
        self.connection = Connection(workspace)
        self.uri = self.connection.uri
        self.client = self.connection.client
        self._call = self.connection.call

    # A run's life.

    def start_run(
        self,
        experiment: str,
        name: str,
        *,
        kind: str,
        params: Mapping[str, object],
        dataset: DatasetVersion | None = None,
        parent: str | None = None,
    ) -> str:
        """Start a run and return its id.

        Args:
            kind: what `runs` finds it by, such as "sweep" or "trial".
            dataset: is recorded as the run's input.
            parent: the id of the run under which the UI shows it.
        """
        tags = {"chanlab.kind": kind, "chanlab.code_version": code_version()}
        if parent:
            tags["mlflow.parentRunId"] = parent
        if dataset:
            tags["chanlab.dataset"] = dataset.reference
            tags["chanlab.scenario_digest"] = scenario_digest(dataset.scenario)
            tags["score_kind"] = "truth" if dataset.scenario.has_truth else "blind"
        try:
            run_id = self._create_run(experiment, name, tags)
        except DeletedError:  # the experiment, just now
            run_id = self._create_run(experiment, name, tags)
        with suppress(DeletedError):
            if dataset:
                self._call(self.client.log_inputs, run_id, [_as_input(dataset)])
            as_text = [Param(key, str(value)) for key, value in params.items()]
            self._call(self.client.log_batch, run_id, params=as_text)
        return run_id

    def end_run(self, run_id: str, status: Status = "FINISHED", note: str | None = None) -> None:
        with suppress(DeletedError):
            if note:
                self._call(self.client.set_tag, run_id, _NOTE, note[:_LONGEST_NOTE])
            self._call(self.client.set_terminated, run_id, status)

    @contextmanager
    def ending(self, run_id: str) -> Iterator[str]:
        """End the run when the block ends, with the status that its outcome calls for."""
        try:
            yield run_id
        except Exception as error:
            self._end_after_error(run_id, "FAILED", str(error))
            raise
        except BaseException:
            self._end_after_error(run_id, "KILLED", None)
            raise
        self.end_run(run_id)

    def reopen_run(self, run_id: str, note: str = "Interrupted and resumed.") -> None:
        with suppress(DeletedError):
            self._call(self.client.set_tag, run_id, _NOTE, note)
            self._call(self.client.update_run, run_id, "RUNNING")

    # Metrics and tags.

    def log_metrics(self, run_id: str, metrics: Mapping[str, float | None]) -> None:
        """Log single values. Those that are None are left out."""
        points = [(name, 0, value) for name, value in metrics.items() if value is not None]
        self.log_points(run_id, points)

    def log_points(self, run_id: str, points: Iterable[tuple[str, int, float]]) -> None:
        """Add to curves. Each point is a metric's name, a step and a value."""
        # MLflow stores a point once if it is sent again with the same time.
        now_ms = int(time.time() * 1000)
        metrics = [Metric(name, float(value), now_ms, step) for name, step, value in points]
        with suppress(DeletedError):
            self._call(self.client.log_batch, run_id, metrics)

    def set_tag(self, run_id: str, name: str, value: str) -> None:
        """Set the run's tag `chanlab.NAME`."""
        with suppress(DeletedError):
            self._call(self.client.set_tag, run_id, f"chanlab.{name}", value)

    # Files.

    def log_files(self, run_id: str, files: Files, folder: str | None = None) -> None:
        with in_folder(files) as local, self._unless_deleted(run_id):
            self._call(self._artifacts(run_id).log_artifacts, str(local), folder)

    def read_files(self, run_id: str, folder: str) -> dict[str, bytes]:
        """The files in one of a run's folders, by name. Raises DeletedError if there are none."""
        return self._read(self._artifacts(run_id), folder)

    def download(self, uri: str, folder: str = "") -> dict[str, bytes]:
        """As `read_files`, below the place where a run or a logged model has its files."""
        return self._read(get_artifact_repository(uri, self.uri), folder)

    def has_files(self, run_id: str, folder: str) -> bool:
        with self._unless_deleted(run_id):
            return bool(self._call(self._artifacts(run_id).list_artifacts, folder))
        return False

    def delete_files(self, run_id: str, folder: str) -> None:
        def delete(artifacts: ArtifactRepository) -> None:
            if artifacts.list_artifacts(folder):
                artifacts.delete_artifacts(folder)

        with self._unless_deleted(run_id):
            self._call(delete, self._artifacts(run_id))

    def log_errors(self, run_id: str, by_split: Mapping[str, Errors]) -> None:
        """Store a model's error on each trajectory, which paired comparisons need."""
        files = {f"{split}.npz": pack_errors(errors) for split, errors in by_split.items()}
        self.log_files(run_id, files, "errors")

    def read_errors(self, run_id: str, split: str) -> Errors:
        """Raises DeletedError if the run does not have them."""
        content = self.read_files(run_id, "errors").get(f"{split}.npz")
        if content is None:
            raise DeletedError(f"the run {run_id} has lost its errors on the {split} split")
        return unpack_errors(content)

    # Finding runs. None of these finds a deleted one, or changes anything.

    def runs(
        self,
        experiment: str,
        kind: str,
        status: str | None = None,
        dataset: DatasetVersion | str | None = None,
    ) -> list[Run]:
        """The runs of one kind, newest first.

        Args:
            dataset: keeps the runs on this version. NAME@VERSION also keeps those on a colleague's
                other data of that name.
        """
        wanted = {
            "tags.`chanlab.kind`": kind,
            "attributes.status": status,
            "tags.`chanlab.dataset`": (
                dataset.reference if isinstance(dataset, DatasetVersion) else dataset
            ),
        }
        conditions = [f"{key} = '{value}'" for key, value in wanted.items() if value]
        found = self.search(experiment, " and ".join(conditions))
        if isinstance(dataset, DatasetVersion):
            return [run for run in found if _has_input(run, dataset)]
        return found

    def search(self, experiment: str, conditions: str = "") -> list[Run]:
        """The runs that meet a filter in MLflow's syntax, newest first."""
        experiment_id = find_experiment(self.connection, experiment)
        if experiment_id is None:
            return []
        return self.connection.search(self.client.search_runs, [experiment_id], conditions)

    def kept_runs(self, experiment: str) -> set[str]:
        """The ids of the experiment's runs that nobody has deleted.

        `chanlab data remove` takes the models of a version's trials, so those count as deleted.
        """
        return {
            run.info.run_id
            for run in self.search(experiment)
            if run.data.tags.get("chanlab.freed") != "dataset removed"
        }

    def is_kept(self, run_id: str) -> bool:
        """Whether this MLflow has the run, and nobody has deleted it."""
        try:
            self.kept_run(run_id)
        except DeletedError:
            return False
        return True

    def kept_run(self, run_id: str) -> Run:
        """Raises DeletedError if the run is deleted or unknown."""
        run = self._call(self.client.get_run, run_id)
        if run.info.lifecycle_stage != "active":
            raise DeletedError(f"the run {run.info.run_name!r} was deleted in MLflow")
        return run

    def limit(self, dataset: DatasetVersion) -> Errors | None:
        """The limit's errors on the test split, if a sweep has computed them."""
        for run in self.runs(dataset.name, "limit", "FINISHED", dataset):
            with suppress(DeletedError):
                return self.read_errors(run.info.run_id, "test")
        return None

    # The UI.

    def run_ui(self, port: int) -> AbstractContextManager[Service]:
        """Run MLflow's web pages on loopback during the block."""
        return run_ui(self.connection, port)

    def ui(self) -> Ui:
        """Where MLflow's web pages are, or would be."""
        return find_ui(self.connection)

    def experiment_id(self, experiment: str) -> str | None:
        """None if the experiment is deleted, or was never made."""
        return find_experiment(self.connection, experiment)

    def runs_link(self, experiment: str) -> str:
        """The UI's page of an experiment's runs, or its list of experiments if there is none."""
        return self.ui().runs(self.experiment_id(experiment))

    def where_to_browse(self, experiment: str, program: str = "chanlab") -> str:
        """A line that ends with `runs_link`, and says how to start the UI if none is running."""
        when = "" if self.ui().running else f", once `{program} up` is running"
        return f"The runs in MLflow{when}: {self.runs_link(experiment)}"

    def _create_run(self, experiment: str, name: str, tags: Mapping[str, str]) -> str:
        experiment_id = ensure_experiment(self.connection, experiment)
        request = uuid.uuid4().hex

        def create() -> Run:
            marked = {**tags, "chanlab.request": request}
            return self.client.create_run(experiment_id, tags=marked, run_name=name)

        def find() -> Run | None:
            marked = f"tags.`chanlab.request` = '{request}'"
            return next(iter(self.client.search_runs([experiment_id], marked)), None)

        return str(self.connection.create_once(create, find).info.run_id)

    def _end_after_error(self, run_id: str, status: Status, note: str | None) -> None:
        # MLflow may be what failed, and the first error is the one to show. The next sweep ends
        # a run that stays open.
        with suppress(Exception):
            self.end_run(run_id, status, note)

    def _artifacts(self, run_id: str) -> ArtifactRepository:
        return get_artifact_repository(self.kept_run(run_id).info.artifact_uri, self.uri)

    @contextmanager
    def _unless_deleted(self, run_id: str) -> Iterator[None]:
        """Leave the block without an error if the run is deleted before it or during it."""
        try:
            yield
        except DeletedError:
            pass
        except OSError:  # `mlflow gc` may have taken the folder away
            if self.is_kept(run_id):
                raise

    def _read(self, artifacts: ArtifactRepository, folder: str) -> dict[str, bytes]:
        def read() -> dict[str, bytes]:
            paths = [item.path for item in artifacts.list_artifacts(folder) if not item.is_dir]
            with tempfile.TemporaryDirectory() as scratch:
                copies = [Path(artifacts.download_artifacts(path, scratch)) for path in paths]
                return {copy.name: copy.read_bytes() for copy in copies}

        with suppress(FileNotFoundError):
            if files := self._call(read):
                return files
        raise DeletedError(f"MLflow has no files in {artifacts.artifact_uri}/{folder}")


def _as_input(dataset: DatasetVersion) -> DatasetInput:
    source = json.dumps({"tags": {"chanlab.dataset": dataset.reference}})
    entity = Dataset(dataset.reference, dataset.digest, "code", source)
    return DatasetInput(entity, [InputTag("mlflow.data.context", "training")])


def input_digests(run: Run) -> list[str]:
    """The digests of the datasets that a run has as its inputs."""
    inputs = run.inputs.dataset_inputs if run.inputs else []
    return [used.dataset.digest for used in inputs]


def _has_input(run: Run, dataset: DatasetVersion) -> bool:
    scenario = scenario_digest(dataset.scenario)
    # Runs of release 0.1.0 have no such tag.
    same_scenario = run.data.tags.get("chanlab.scenario_digest", scenario) == scenario
    return dataset.digest in input_digests(run) and bool(same_scenario)
