"""The team's servers, and what they hold as their own clients read it."""

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from benchmarks.soak.checks import StoredTrial
from benchmarks.soak.families import LEDGER_VARIABLE
from chanlab.errors import ChanlabError
from chanlab.platform.registry import Registry
from chanlab.platform.services import LOOPBACK, free_port, run_service
from chanlab.platform.workspace import Workspace
from tests.machine import CHANLAB, ROOT
from tests.servers import Postgres, RayNodes, postgres_server, ray_nodes
from tests.tiny import tiny_file

# isort: split
# After chanlab, which switches off their usage reports.
import mlflow
import optuna
from mlflow.entities import Run

SCENARIO = "tiny"
_WORKERS = 2
_MOST_RUNS = 50_000  # in one page


class Stack:
    def __init__(self, folder: Path, postgres: Postgres, nodes: RayNodes, stops: ExitStack) -> None:
        self.folder = folder
        self.postgres = postgres
        self.nodes = nodes
        self.scenario_file = tiny_file(folder)
        self._stops = stops
        self._mlflow_stop = stops.enter_context(ExitStack())
        self._mlflow_port = free_port()
        self._mlflow_database = postgres.create("mlflow").replace(":", "+psycopg:", 1)
        url = f"http://{LOOPBACK}:{self._mlflow_port}"
        os.environ.update(
            nodes.settings,
            CHANLAB_CATALOG_URL=postgres.create("catalog"),
            CHANLAB_OPTUNA_URL=postgres.create("optuna"),
            CHANLAB_MLFLOW_URL=url,
            CHANLAB_DVC_REMOTE=str(folder / "remote"),
            CHANLAB_HOME=str(folder / "driver"),
        )
        self.mlflow = mlflow.MlflowClient(url, url)
        database = Workspace().database_url("optuna")
        self._optuna = optuna.storages.RDBStorage(database, {"pool_pre_ping": True})

    def start_mlflow(self) -> None:
        command = [
            *(sys.executable, "-m", "mlflow", "server", "--workers=1"),
            f"--host={LOOPBACK}",
            f"--port={self._mlflow_port}",
            f"--backend-store-uri={self._mlflow_database}",
            f"--artifacts-destination={self.folder / 'artifacts'}",
        ]
        settings = {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}
        server = run_service("MLflow", self._mlflow_port, command, settings, self.folder)
        self._mlflow_stop.enter_context(server).wait_for("/health")

    def stop_mlflow(self) -> None:
        self._mlflow_stop.close()

    def start_api(self) -> str:
        """Returns its URL once it is ready."""
        port = free_port()
        settings = {"CHANLAB_HOME": str(self.folder / "api")}
        server = run_service(
            "API", port, [*CHANLAB, "serve", f"--port={port}"], settings, self.folder
        )
        api = self._stops.enter_context(server)
        api.wait_for("/ready")
        return api.url

    def runs(self, conditions: str = "") -> list[Run]:
        """Those that are not deleted, newest first."""
        experiment = self.mlflow.get_experiment_by_name(SCENARIO).experiment_id
        return list(self.mlflow.search_runs([experiment], conditions, max_results=_MOST_RUNS))

    def run_statuses(self) -> dict[str, str]:
        trials = self.runs("tags.`chanlab.kind` = 'trial'")
        return {run.info.run_id: run.info.status for run in trials}

    def versions(self) -> list[int]:
        found = self.mlflow.search_model_versions(f"name = '{SCENARIO}'")
        return sorted(int(version.version) for version in found)

    def usable_versions(self) -> set[int]:
        registry = Registry(Workspace())
        usable = set()
        for model in registry.models(SCENARIO):
            with suppress(ChanlabError):
                registry.load(model)
                usable.add(model.version)
        return usable

    def trials(self) -> list[StoredTrial]:
        return [
            _stored(name.split("/")[1], trial)
            for name in optuna.get_all_study_names(self._optuna)
            for trial in optuna.load_study(study_name=name, storage=self._optuna).trials
        ]


@contextmanager
def running_stack(folder: Path) -> Iterator[Stack]:
    """It also points this process's environment, and so every command, at the servers."""
    for name in list(os.environ):
        if name.startswith(("CHANLAB_", "RAY_ADDRESS")):
            del os.environ[name]
    (folder / "fits.txt").touch()
    os.environ[LEDGER_VARIABLE] = str(folder / "fits.txt")
    os.environ["PYTHONPATH"] = str(ROOT)
    os.environ["CHANLAB_HOME"] = str(folder / "workers")
    with postgres_server() as postgres, ray_nodes() as nodes, ExitStack() as stops:
        for _ in range(_WORKERS):
            nodes.add()
        stack = Stack(folder, postgres, nodes, stops)
        stack.start_mlflow()
        yield stack


def _stored(family: str, trial: optuna.trial.FrozenTrial) -> StoredTrial:
    record = trial.user_attrs.get("trial", {})
    return StoredTrial(
        family=family,
        number=trial.number,
        state=trial.state.name,
        params=repr(sorted(trial.params.items())),
        value=trial.value,
        run_id=record.get("run_id"),
        seed=record.get("seed"),
        completed=trial.datetime_complete.timestamp() if trial.datetime_complete else None,
        has_rungs=bool(record.get("rungs")),
        continues=record.get("continues"),
        error=trial.user_attrs.get("error"),
    )
