"""A scenario's experiment. One that a user has deleted stays deleted."""

from contextlib import suppress

from mlflow.entities import Experiment
from mlflow.exceptions import MlflowException

from chanlab.platform.tracking.connection import Connection, DeletedError

# Makes the UI open on runs and models, and not on its pages for language models.
_TAGS = {"mlflow.experimentKind": "custom_model_development"}


def find_experiment(connection: Connection, name: str) -> str | None:
    """The experiment's id, or None if it is deleted or was never made. This changes nothing."""
    found = connection.call(connection.client.get_experiment_by_name, name)
    if found is None or found.lifecycle_stage != "active":
        return None
    return str(found.experiment_id)


def ensure_experiment(connection: Connection, name: str) -> str:
    """The id of the experiment that takes new runs. It is made if it is missing or deleted."""
    with connection.workspace.lock("mlflow"):
        found = connection.call(connection.client.get_experiment_by_name, name)
        if found is not None and found.lifecycle_stage == "active":
            return str(found.experiment_id)
        if found is not None:
            _free_the_name(connection, found)
        return _create(connection, name)


def _free_the_name(connection: Connection, deleted: Experiment) -> None:
    """A deleted experiment holds on to its name, and MLflow renames only active ones."""
    client = connection.client
    experiment_id = deleted.experiment_id
    new_name = f"{deleted.name} (deleted, id {experiment_id})"
    with suppress(DeletedError):  # `mlflow gc` or an earlier attempt has done the step
        connection.call(client.restore_experiment, experiment_id)
    with suppress(DeletedError):
        connection.call(client.rename_experiment, experiment_id, new_name)
        connection.call(client.delete_experiment, experiment_id)


def _create(connection: Connection, name: str) -> str:
    location = None  # a server chooses the place itself, behind its artifact proxy
    if not connection.is_server:
        location = connection.workspace.folder("artifacts", name).as_uri()
    try:
        return str(connection.call(connection.client.create_experiment, name, location, _TAGS))
    except MlflowException:
        # Another host may have made it, or an attempt whose reply was lost.
        if experiment_id := find_experiment(connection, name):
            return experiment_id
        raise
