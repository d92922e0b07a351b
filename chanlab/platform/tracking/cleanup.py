"""What cleaning up reads from MLflow, and how it deletes there. It never deletes a run."""

import re
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from urllib.parse import unquote, urlsplit

from mlflow.entities import Run, ViewType
from mlflow.exceptions import MlflowException
from mlflow.store.artifact.artifact_repo import ArtifactRepository
from mlflow.store.artifact.artifact_repository_registry import get_artifact_repository

from chanlab.platform.datasets import DatasetVersion
from chanlab.platform.deletion import Deleter
from chanlab.platform.tracking.connection import all_pages
from chanlab.platform.tracking.tracker import Tracker, input_digests

# The tag of a trial that no longer has its model's files. Sweeps pass over such a trial. If its
# dataset version was removed they forget it, so that they start anew when the version comes back.
_FREED_TAG = "chanlab.freed"
_DATASET_REMOVED = "dataset removed"
_ID = re.compile(r"(?:m-)?[0-9a-f]{32}")  # of a logged model or a run


@dataclass(frozen=True)
class StoredRun:
    """An MLflow run, as far as cleaning up needs to know it."""

    run_id: str
    name: str
    kind: str  # sweep, trial, train, limit, ...
    status: str  # RUNNING, FINISHED, FAILED or KILLED
    params: dict[str, str]
    parent_id: str | None
    experiment_id: str
    location: str  # the URI of its files
    is_deleted: bool  # by a user, who can still restore it
    freed: str | None  # why it no longer has its model's files
    was_registered: bool  # even if that version has been deleted since

    @property
    def is_running(self) -> bool:
        """Also true of a run whose process was killed."""
        return self.status == "RUNNING" and not self.is_deleted


@dataclass(frozen=True)
class Cleanup:
    """Deletes files from MLflow's store, whether that is in the workspace or behind a server."""

    tracker: Tracker
    deleter: Deleter

    def runs_on(self, dataset: DatasetVersion) -> list[StoredRun]:
        """All runs on this dataset version, also the deleted ones, newest first."""
        client = self.tracker.client
        experiments = all_pages(partial(client.search_experiments, ViewType.ALL))
        experiment_ids = [experiment.experiment_id for experiment in experiments]
        wanted = f"tags.`chanlab.dataset` = '{dataset.reference}'"
        runs = all_pages(partial(client.search_runs, experiment_ids, wanted, ViewType.ALL))
        # Another user of a shared server may have other data of the same name and number.
        return [_stored(run) for run in runs if dataset.digest in input_digests(run)]

    def registered_ids(self) -> set[str]:
        """The runs and logged models that any registered version refers to, whoever made it."""
        client = self.tracker.client
        ids = set()
        for version in all_pages(client.search_model_versions):
            source = version.source or ""
            ids.update(_ID.findall(f"{version.run_id} {source}"))
            if source.startswith("models:/"):  # it names another model, and not the files
                location = client.get_model_version_download_uri(version.name, version.version)
                ids.update(_ID.findall(location))
        return ids

    def aliases(self, scenario: str, version: int) -> list[str]:
        """Those of a registered version: `champion`, or any that a user has set."""
        return list(self.tracker.client.get_model_version(scenario, str(version)).aliases)

    def delete_version(self, scenario: str, version: int) -> None:
        """Take a version out of the registry. Its files stay until they are freed."""
        self.tracker.client.delete_model_version(scenario, str(version))

    def free_checkpoint(self, run: StoredRun) -> int:
        """Delete a run's training state. Returns the bytes freed."""
        return self._delete(run.location, "checkpoint")

    def free_estimator(self, run: StoredRun, dataset_removed: bool) -> int:
        """Delete a run's copy of its model. Returns the bytes freed."""
        if not self._can_delete(run.location):
            return 0
        reason = _DATASET_REMOVED if dataset_removed else "true"
        if run.kind == "trial" and run.freed != reason and not self.deleter.dry_run:
            # Tagged first, so that no sweep takes a half-deleted model. This fails on a deleted
            # run or a full disk, and sweeps then find out that the files are gone.
            with suppress(MlflowException):
                self.tracker.client.set_tag(run.run_id, _FREED_TAG, reason)
        return self._delete(run.location, "estimator")

    def free_logged_models(self, runs: list[StoredRun], registered: set[str]) -> int:
        """Delete the models that chanlab logged for these runs, except the registered ones."""
        if not runs:
            return 0
        client = self.tracker.client
        families = {run.run_id: run.params.get("family") for run in runs}
        experiment_ids = sorted({run.experiment_id for run in runs})
        freed = 0
        for model in list(all_pages(partial(client.search_logged_models, experiment_ids))):
            is_chanlabs = families.get(model.source_run_id or "") == model.name
            if not is_chanlabs or model.model_id in registered:
                continue
            freed += self._delete(model.artifact_location)
            if not self.deleter.dry_run:
                client.delete_logged_model(model.model_id)
        return freed

    def _can_delete(self, location: str) -> bool:
        """Without a server, files outside the workspace may also be those of a copy of it."""
        workspace = self.tracker.workspace
        if workspace.mlflow_url:
            return True
        return location.startswith(f"{(workspace.home / 'artifacts').as_uri()}/")

    def _delete(self, location: str, folder: str = "") -> int:
        if not self._can_delete(location):
            return 0
        if location.startswith("file:"):
            return self.deleter.delete(Path(unquote(urlsplit(location).path), folder))
        repository = get_artifact_repository(location, self.tracker.uri)
        size = _size(repository, folder)
        if self.deleter.dry_run or not size:
            return size
        repository.delete_artifacts(folder or None)
        return size - _size(repository, folder)


def _size(repository: ArtifactRepository, folder: str) -> int:
    """The bytes in a folder and below it."""
    size = 0
    for entry in repository.list_artifacts(folder or None):
        if entry.is_dir:
            size += _size(repository, entry.path)
        else:
            size += entry.file_size or 0
    return size


def _stored(run: Run) -> StoredRun:
    tags = run.data.tags
    return StoredRun(
        run_id=run.info.run_id,
        name=run.info.run_name,
        kind=tags.get("chanlab.kind", ""),
        status=run.info.status,
        params=run.data.params,
        parent_id=tags.get("mlflow.parentRunId"),
        experiment_id=run.info.experiment_id,
        location=run.info.artifact_uri,
        is_deleted=run.info.lifecycle_stage != "active",
        freed=tags.get(_FREED_TAG),
        was_registered=bool(run.outputs and run.outputs.model_outputs),
    )
