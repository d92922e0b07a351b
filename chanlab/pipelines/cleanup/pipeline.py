"""Free what no registered version, resumable trial or kept dataset version needs."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass

from chanlab.errors import ChanlabError, InputError
from chanlab.pipelines.cleanup.needs import settled_runs, wanted_by_studies
from chanlab.platform.cards import Model
from chanlab.platform.datasets import Datasets, DatasetVersion
from chanlab.platform.datasets.cleanup import free_datasets, free_folder
from chanlab.platform.datasets.staging import delete_abandoned
from chanlab.platform.deletion import Deleter
from chanlab.platform.locks import shared_lock
from chanlab.platform.registry import Registry
from chanlab.platform.studies import open_storage, trials_by_study
from chanlab.platform.tracking import Tracker
from chanlab.platform.tracking.cleanup import Cleanup
from chanlab.platform.workspace import Workspace


@dataclass
class Freed:
    """Bytes, by what they held."""

    datasets: int = 0  # removed versions, and files of DVC's cache that no version has
    trial_models: int = 0  # the weights in the runs of trials and trainings
    checkpoints: int = 0
    logged_models: int = 0  # those that no registered version uses
    unfinished_files: int = 0  # left by killed commands

    @property
    def total(self) -> int:
        return sum(astuple(self))


@dataclass(frozen=True)
class Removal:
    """What `remove_dataset` did."""

    dataset: DatasetVersion
    models: list[Model]  # the registered versions that were deleted with it
    freed: Freed


def collect_garbage(workspace: Workspace, dry_run: bool = False) -> Freed:
    """Free what nothing needs, or with `dry_run` only count it. Other commands may be running.

    Runs keep their parameters, metrics and errors, and studies keep their trials.
    """
    deleter = Deleter(dry_run)
    datasets = Datasets(workspace)
    freed = Freed()
    with shared_lock(workspace, "gc"):
        freed.unfinished_files += delete_abandoned(workspace, deleter)
        freed.unfinished_files += workspace.delete_unfinished_databases(deleter)
        cleanup = Cleanup(Tracker(workspace), deleter)
        for dataset in datasets.versions() + datasets.removed_versions():
            _free_runs(cleanup, dataset, freed)
        freed.datasets += free_datasets(workspace, deleter)
    return freed


def remove_dataset(workspace: Workspace, reference: str, with_models: bool = False) -> Removal:
    """Remove the dataset version NAME@VERSION, and free its files and those of its trials.

    Args:
        with_models: also delete the registered versions that were scored on it.

    Raises:
        ChanlabError: if a command is running on it, or a registered version needs it. Nothing
            has changed then.
    """
    datasets = Datasets(workspace)
    dataset = datasets.find(reference)
    if "@" not in reference:
        raise InputError(f"say which version to remove, as in {dataset.reference}")
    registry = Registry(workspace)
    cleanup = Cleanup(registry.tracker, Deleter())
    freed = Freed()
    with datasets.removing(dataset):
        # Once this has passed, no further model can be registered on the dataset.
        _check_not_in_use(cleanup, dataset)
        models = _models_that_need(registry, dataset)
        _check_dispensable(cleanup, dataset, models, with_models)
        # Before any database is written, which a full disk would refuse.
        freed.datasets += free_folder(workspace, dataset, cleanup.deleter)
        for model in models:
            cleanup.delete_version(model.scenario, model.version)
    with shared_lock(workspace, "gc"):
        _free_runs(cleanup, dataset, freed)
        freed.datasets += free_datasets(workspace, cleanup.deleter)
    return Removal(dataset, models, freed)


def _free_runs(cleanup: Cleanup, dataset: DatasetVersion, freed: Freed) -> None:
    """Free the files of the runs on one dataset version, and add their bytes to `freed`."""
    workspace = cleanup.tracker.workspace
    # With this lock held, no sweep or training chooses and registers its models.
    with shared_lock(workspace, f"finals-{dataset.competes_in}"):
        # In this order, since a command registers its models before it ends its run.
        runs = cleanup.runs_on(dataset)
        if not runs:
            return
        studies = trials_by_study(open_storage(workspace), dataset.reference)
        registered = cleanup.registered_ids()

        removed = Datasets(workspace).removed_versions(dataset.name)
        is_removed = dataset.version in [version.version for version in removed]
        if is_removed:
            settled = [run for run in runs if run.kind in ("trial", "train")]
            wanted = set()
        else:
            settled = settled_runs(runs, studies)
            wanted = wanted_by_studies(runs, studies, registered)
        for run in settled:
            if run.run_id in wanted:
                continue
            freed.checkpoints += cleanup.free_checkpoint(run)
            if run.run_id not in registered:
                freed.trial_models += cleanup.free_estimator(run, is_removed)
        freed.logged_models += cleanup.free_logged_models(settled, registered)


def _models_that_need(registry: Registry, dataset: DatasetVersion) -> list[Model]:
    """The versions scored on this data, unless the dataset also has it under another number."""
    kept = Datasets(registry.tracker.workspace).versions(dataset.name)
    others = [version for version in kept if version.version != dataset.version]
    return [
        model
        for model in registry.models(dataset.competes_in)
        if model.is_scored_on(dataset) and not any(map(model.is_scored_on, others))
    ]


def _check_not_in_use(cleanup: Cleanup, dataset: DatasetVersion) -> None:
    runs = cleanup.runs_on(dataset)
    run_ids = {run.run_id for run in runs}
    commands = [run for run in runs if run.kind not in ("trial", "limit")]
    for run in commands:
        if run.kind == "sweep" and run.status == "RUNNING":
            # A killed sweep's run is still marked as running, but its lock is free.
            busy = f"a sweep of {dataset.reference} is running: wait for it, or stop it"
            with shared_lock(cleanup.tracker.workspace, f"sweep-{dataset.competes_in}", busy):
                pass
        elif run.is_running and run.parent_id not in run_ids:
            raise ChanlabError(
                f"{dataset.reference} is in use by the run {run.name!r} ({run.run_id}): wait for "
                "it, or delete that run in MLflow if its command was killed"
            )


def _check_dispensable(
    cleanup: Cleanup, dataset: DatasetVersion, models: Sequence[Model], with_models: bool
) -> None:
    """A registered version's report and leaderboard need its data, and it can become champion."""
    for model in models:
        if aliases := cleanup.aliases(model.scenario, model.version):
            raise ChanlabError(
                f"{dataset.reference} is needed by version {model.version} of {model.scenario}, "
                f"which has the alias {aliases[0]!r}: sweep a newer dataset version, or move or "
                "delete the alias in MLflow"
            )
    if models and not with_models:
        numbers = ", ".join(str(model.version) for model in models)
        raise ChanlabError(
            f"{dataset.reference} is needed by registered versions of {dataset.competes_in} "
            f"({numbers}): add --with-models to delete them with it"
        )
