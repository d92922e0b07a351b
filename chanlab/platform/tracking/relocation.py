"""Keep MLflow's database pointing at the workspace that it lies in.

MLflow stores where each experiment, run and model has its files as an absolute URI. In a copied
workspace those lead into the original, and in a moved one they lead nowhere. MLflow has no call
that changes them, so they are rewritten in its SQLite file.
"""

import sqlite3
from contextlib import closing
from pathlib import Path
from urllib.parse import unquote

from chanlab.errors import ChanlabError
from chanlab.platform.workspace import Workspace

# Each table and column in which MLflow stores the place of files.
_LOCATIONS = (
    ("experiments", "artifact_location"),
    ("runs", "artifact_uri"),
    ("logged_models", "artifact_location"),
    ("model_versions", "source"),
    ("model_versions", "storage_location"),
    ("trace_tags", "value"),
)
_WAIT_SECONDS = 60  # for another process that is writing to the database


def relocate(workspace: Workspace) -> None:
    """Point the workspace's `mlflow.db` at the workspace's own `artifacts` folder.

    Nothing is written unless the workspace has been copied or moved. All locations change in one
    transaction, so a crash changes none of them, and several processes may call this at once.
    The earlier place is never looked at.

    Raises:
        ChanlabError: if the database cannot be read, or has to change and cannot be written.
    """
    path = workspace.home / "mlflow.db"
    if not path.exists():
        return
    artifacts = workspace.home / "artifacts"
    try:
        with closing(sqlite3.connect(path, _WAIT_SECONDS, isolation_level=None)) as database:
            if not _earlier_roots(database, artifacts):
                return
            database.execute("BEGIN IMMEDIATE")
            # Asked again, since another process may have done the work while this one waited.
            for root in _earlier_roots(database, artifacts):
                _replace_prefix(database, f"{root}/", f"{artifacts.as_uri()}/")
            database.execute("COMMIT")
    except sqlite3.Error as error:
        raise ChanlabError(f"cannot use MLflow's database {path}: {error}") from None


def _earlier_roots(database: sqlite3.Connection, artifacts: Path) -> set[str]:
    """The URIs that the folder `artifacts` had before, and that experiments still name.

    An experiment that a user has given a place outside the workspace keeps that place.
    """
    roots = set()
    experiments = database.execute("SELECT experiment_id, artifact_location FROM experiments")
    for experiment_id, location in experiments.fetchall():
        root, _, folder = (location or "").rpartition("/")
        is_an_artifacts_folder = root.startswith("file:") and root.endswith("/artifacts")
        if not is_an_artifacts_folder or root == artifacts.as_uri():
            continue
        if (artifacts / unquote(folder)).is_dir() or _has_chanlab_runs(database, experiment_id):
            roots.add(root)
    return roots


def _has_chanlab_runs(database: sqlite3.Connection, experiment_id: int) -> bool:
    query = (
        "SELECT 1 FROM runs JOIN tags USING (run_uuid) "
        "WHERE experiment_id = ? AND key = 'chanlab.kind' LIMIT 1"
    )
    return bool(database.execute(query, [experiment_id]).fetchall())


def _replace_prefix(database: sqlite3.Connection, old: str, new: str) -> None:
    for table, column in _LOCATIONS:
        database.execute(
            f"UPDATE {table} SET {column} = :new || substr({column}, length(:old) + 1) "
            f"WHERE substr({column}, 1, length(:old)) = :old",
            {"old": old, "new": new},
        )
