"""MLflow's web pages: run them for a workspace, and link to them."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from filelock import Timeout

from chanlab.platform.services import LOOPBACK, Service, run_service
from chanlab.platform.tracking.connection import Connection
from chanlab.platform.workspace import Workspace

# Where `chanlab up` puts the UI unless it is told otherwise.
_DEFAULT_URL = f"http://{LOOPBACK}:5000"
# Without this, the UI opens on its pages for language models.
_MODEL_TRAINING_MODE = "workflowType=machine_learning"
# The process that runs a workspace's UI holds this lock, and writes the URL beside it.
_LOCK = "mlflow-ui"
_LOCK_SECONDS = 1  # `find_ui` holds it for an instant


@dataclass(frozen=True)
class Ui:
    """Links that open in the UI's "Model training" mode."""

    url: str
    running: bool = True

    def experiments(self) -> str:
        return self._link("experiments")

    def runs(self, experiment_id: str | None) -> str:
        """An experiment's runs; for None, the list of experiments."""
        if experiment_id is None:
            return self.experiments()
        return self._link(f"experiments/{experiment_id}/runs")

    def versions(self, scenario: str) -> str:
        return self._link(f"models/{scenario}")

    def _link(self, page: str) -> str:
        return f"{self.url}/#/{page}?{_MODEL_TRAINING_MODE}"


def find_ui(connection: Connection) -> Ui:
    """The team's server, the workspace's running UI, or the one that `chanlab up` would start."""
    workspace = connection.workspace
    if workspace.mlflow_link_url:
        return Ui(workspace.mlflow_link_url.rstrip("/"))
    if connection.is_server:
        return Ui(connection.address)
    try:
        with workspace.lock(_LOCK).acquire(blocking=False):
            return Ui(_DEFAULT_URL, running=False)
    except Timeout:
        with suppress(FileNotFoundError):
            return Ui(_url_file(workspace).read_text())
    return Ui(_DEFAULT_URL, running=False)


@contextmanager
def run_ui(connection: Connection, port: int) -> Iterator[Service]:
    """Run an MLflow server on the workspace's database, on loopback, during the block."""
    workspace = connection.workspace
    command = [
        *(sys.executable, "-m", "mlflow", "server", "--workers=1", "--no-serve-artifacts"),
        f"--backend-store-uri={connection.uri}",
        f"--default-artifact-root={workspace.folder('artifacts').as_uri()}",
        f"--host={LOOPBACK}",
        f"--port={port}",
    ]
    # The job runners serve other MLflow products, and take 2 GB.
    environment = {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}
    logs = workspace.folder("logs")
    with ExitStack() as stack:
        service = stack.enter_context(run_service("MLflow", port, command, environment, logs))
        with suppress(Timeout):  # the workspace has a UI already, and links go on leading there
            stack.enter_context(workspace.lock(_LOCK).acquire(_LOCK_SECONDS))
            _url_file(workspace).write_text(service.url)
        yield service


def _url_file(workspace: Workspace) -> Path:
    return workspace.folder("locks") / f"{_LOCK}.url"
