"""MLflow: runs, their metrics and files, logged models and the UI."""

import logging
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import cache, partial
from importlib.metadata import version
from pathlib import Path
from typing import Any, Literal

import mlflow
from mlflow.entities import Dataset, DatasetInput, InputTag, LoggedModelOutput, Metric, Param, Run
from mlflow.exceptions import MlflowException
from mlflow.store.artifact.artifact_repository_registry import get_artifact_repository

import chanlab
from chanlab.errors import ChanlabError
from chanlab.platform.datasets import DatasetVersion
from chanlab.platform.files import Files, in_folder, pack_errors, read_folder, unpack_errors
from chanlab.platform.services import LOOPBACK, Service, run_service
from chanlab.platform.tracking.relocation import relocate
from chanlab.platform.workspace import Workspace
from chanlab.radio.measures import Errors

Status = Literal["FINISHED", "FAILED", "KILLED"]

logging.getLogger("mlflow").setLevel(logging.ERROR)
logging.getLogger("alembic").setLevel(logging.ERROR)


class Tracker:
    """One experiment per scenario. Nothing here touches MLflow's global state."""

    def __init__(self, workspace: Workspace) -> None:
        self.workspace = workspace
        self.uri = workspace.mlflow_url or workspace.database_url("mlflow")
        if not workspace.mlflow_url:
            workspace.create_database("mlflow", _connect)
            relocate(workspace)
        self.client = _connect(self.uri)

    def start_run(
        self,
        experiment: str,
        name: str,
        *,
        kind: str,
        params: Mapping[str, Any],
        dataset: DatasetVersion | None = None,
        parent: str | None = None,
    ) -> str:
        tags = {"chanlab.kind": kind, "chanlab.code_version": code_version()}
        if parent:
            tags["mlflow.parentRunId"] = parent
        if dataset:
            tags["chanlab.dataset"] = dataset.reference
            tags["score_kind"] = "truth" if dataset.scenario.has_truth else "blind"
        run = self.client.create_run(self._experiment(experiment), tags=tags, run_name=name)
        run_id: str = run.info.run_id
        self.client.log_batch(run_id, params=[Param(k, str(v)) for k, v in params.items()])
        if dataset:
            source = f'{{"tags": {{"chanlab.dataset": "{dataset.reference}"}}}}'
            entity = Dataset(dataset.reference, dataset.digest, "code", source)
            context = InputTag("mlflow.data.context", "training")
            self.client.log_inputs(run_id, [DatasetInput(entity, [context])])
        return run_id

    def log_metrics(self, run_id: str, metrics: Mapping[str, float | None]) -> None:
        self.log_points(run_id, ((k, 0, v) for k, v in metrics.items() if v is not None))

    def log_points(self, run_id: str, points: Iterable[tuple[str, int, float]]) -> None:
        """Add to curves. Each point is a metric's name, a step and a value."""
        now = int(time.time() * 1000)
        if metrics := [Metric(name, float(value), now, step) for name, step, value in points]:
            self.client.log_batch(run_id, metrics)

    def set_tag(self, run_id: str, name: str, value: str) -> None:
        self.client.set_tag(run_id, f"chanlab.{name}", value)

    def log_files(self, run_id: str, files: Files, folder: str | None = None) -> None:
        with in_folder(files) as local:
            self.client.log_artifacts(run_id, str(local), folder)

    def read_files(self, run_id: str, folder: str) -> dict[str, bytes]:
        return self.download(f"{self.client.get_run(run_id).info.artifact_uri}/{folder}")

    def has_files(self, run_id: str, folder: str) -> bool:
        return bool(self._artifacts(run_id).list_artifacts(folder))

    def delete_files(self, run_id: str, folder: str) -> None:
        artifacts = self._artifacts(run_id)
        if artifacts.list_artifacts(folder):
            artifacts.delete_artifacts(folder)

    def log_errors(self, run_id: str, by_split: Mapping[str, Errors]) -> None:
        files = {f"{split}.npz": pack_errors(errors) for split, errors in by_split.items()}
        self.log_files(run_id, files, "errors")

    def read_errors(self, run_id: str, split: str) -> Errors:
        return unpack_errors(self.read_files(run_id, "errors")[f"{split}.npz"])

    def download(self, uri: str) -> dict[str, bytes]:
        with tempfile.TemporaryDirectory() as scratch:
            try:
                local = mlflow.artifacts.download_artifacts(
                    uri, dst_path=scratch, tracking_uri=self.uri
                )
            except (MlflowException, OSError) as error:
                raise ChanlabError(f"cannot read {uri} from MLflow: {error}") from None
            return read_folder(Path(local))

    def end_run(self, run_id: str, status: Status = "FINISHED", note: str | None = None) -> None:
        if note:
            self.client.set_tag(run_id, "mlflow.note.content", note[:5000])
        self.client.set_terminated(run_id, status)

    @contextmanager
    def ending(self, run_id: str) -> Iterator[str]:
        """End the run when the block ends, with the status that its outcome calls for."""
        try:
            yield run_id
        except Exception as error:
            self.end_run(run_id, "FAILED", str(error))
            raise
        except BaseException:
            self.end_run(run_id, "KILLED")
            raise
        self.end_run(run_id)

    def reopen_run(self, run_id: str, note: str = "Interrupted and resumed.") -> None:
        self.client.set_tag(run_id, "mlflow.note.content", note)
        self.client.update_run(run_id, "RUNNING")

    def runs(
        self, experiment: str, kind: str, status: str | None = None, dataset: str | None = None
    ) -> list[Run]:
        """The runs of one kind, newest first. `dataset` is NAME@VERSION."""
        wanted = {
            "tags.`chanlab.kind`": kind,
            "attributes.status": status,
            "tags.`chanlab.dataset`": dataset,
        }
        text = " and ".join(f"{key} = '{value}'" for key, value in wanted.items() if value)
        search = partial(self.client.search_runs, [self._experiment(experiment)], text)
        return list(all_pages(search))

    def limit(self, dataset: DatasetVersion) -> Errors | None:
        """The limit's errors on the test split, if a sweep has computed them."""
        for run in self.runs(dataset.name, "limit", "FINISHED", dataset.reference):
            return self.read_errors(run.info.run_id, "test")
        return None

    def log_model(self, run_id: str, name: str, files: Files) -> tuple[str, str]:
        """Log an estimator's files as a pyfunc model of the run; returns its id and location."""
        experiment = self.client.get_run(run_id).info.experiment_id
        logged = self.client.create_logged_model(experiment, name, source_run_id=run_id)
        with in_folder(files) as estimator, tempfile.TemporaryDirectory() as scratch:
            mlflow.pyfunc.save_model(
                f"{scratch}/model",
                loader_module="chanlab.platform.pyfunc",
                data_path=str(estimator),
                pip_requirements=[
                    f"mlflow=={version('mlflow')}",
                    f"chanlab>={chanlab.__version__}",
                ],
            )
            self.client.log_model_artifacts(logged.model_id, f"{scratch}/model")
        self.client.finalize_logged_model(logged.model_id, "READY")
        self.client.log_outputs(run_id, [LoggedModelOutput(logged.model_id, step=0)])
        return logged.model_id, logged.artifact_location

    def run_ui(self, port: int) -> AbstractContextManager[Service]:
        command = [
            *(sys.executable, "-m", "mlflow", "server", "--workers=1", "--no-serve-artifacts"),
            f"--backend-store-uri={self.uri}",
            f"--default-artifact-root={self.workspace.folder('artifacts').as_uri()}",
            *(f"--host={LOOPBACK}", f"--port={port}"),
        ]
        # The job runners serve other MLflow products, and take 2 GB.
        environment = {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}
        return run_service("MLflow", port, command, environment, self.workspace.folder("logs"))

    def _artifacts(self, run_id: str) -> Any:
        return get_artifact_repository(self.client.get_run(run_id).info.artifact_uri, self.uri)

    def _experiment(self, name: str) -> str:
        with self.workspace.lock("mlflow"):
            if found := self.client.get_experiment_by_name(name):
                if found.lifecycle_stage != "active":
                    self.client.restore_experiment(found.experiment_id)
                return str(found.experiment_id)
            # A server chooses the place itself, behind its artifact proxy.
            local = not self.uri.startswith(("http://", "https://"))
            location = self.workspace.folder("artifacts", name).as_uri() if local else None
            # The tag makes the UI open on runs and models, not on its pages for language models.
            tags = {"mlflow.experimentKind": "custom_model_development"}
            return str(self.client.create_experiment(name, location, tags))


def all_pages(search: Callable[..., Any]) -> Iterator[Any]:
    page = search()
    yield from page
    while page.token:
        page = search(page_token=page.token)
        yield from page


def _connect(uri: str) -> mlflow.MlflowClient:
    client = mlflow.MlflowClient(uri, uri)
    client.search_registered_models(max_results=1)  # makes the tables, or finds the server down
    return client


@cache
def code_version() -> str:
    """The package's version, and the commit where it runs from a checkout."""
    root = Path(chanlab.__file__).parent.parent
    if (root / ".git").exists():
        describe = ["git", "describe", "--always", "--dirty", "--abbrev=12", "--exclude=*"]
        with suppress(OSError, subprocess.CalledProcessError):
            commit = subprocess.run(describe, cwd=root, capture_output=True, text=True, check=True)
            return f"{chanlab.__version__}+{commit.stdout.strip()}"
    return chanlab.__version__
