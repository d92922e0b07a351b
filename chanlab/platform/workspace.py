"""Where everything is kept: one folder, unless settings point a store elsewhere."""

import re
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal, get_args

from filelock import FileLock
from pydantic import Field, PositiveInt, SecretStr, ValidationError, field_validator
from pydantic_settings import BaseSettings, SettingsConfigDict

from chanlab.errors import InputError
from chanlab.platform.deletion import Deleter

Store = Literal["catalog", "optuna", "mlflow"]


class Workspace(BaseSettings):
    """The places of chanlab's stores. Each field can be set as CHANLAB_<FIELD> in the environment.

    Attributes:
        home: the workspace's folder. It is made absolute, and symbolic links are resolved.
        catalog_url: a shared database in place of `catalog.db`.
        optuna_url: a shared database in place of `optuna.db`.
        mlflow_url: an MLflow server in place of `mlflow.db` and `artifacts`.
        mlflow_link_url: that server's address for browsers, if they know it by another.
        dvc_remote: the folder or URL through which dataset versions are shared.
        ray_address: a Ray cluster to join, in place of a private one for each command.
        api_token: the bearer token that the API asks for.
        api_queue: how many requests to /estimate may be in progress or waiting.
        capture_share: the share of the requests to /estimate that is captured.
        capture_dir: where captured requests go, in place of `captures`.
        capture_mb: the megabytes that they may take, for all scenarios and workers.

    Raises:
        InputError: if a value is invalid. It names the variable.
    """

    model_config = SettingsConfigDict(env_prefix="CHANLAB_", env_ignore_empty=True, frozen=True)

    home: Path = Path("~/.chanlab")
    catalog_url: SecretStr | None = None
    optuna_url: SecretStr | None = None
    mlflow_url: str | None = None
    mlflow_link_url: str | None = None
    dvc_remote: str | None = None
    ray_address: str | None = None
    api_token: SecretStr | None = None
    api_queue: PositiveInt = 64
    capture_share: float = Field(default=0, ge=0, le=1)
    capture_dir: Path | None = None
    capture_mb: PositiveInt = 1000

    def __init__(self, **values: Any) -> None:
        try:
            super().__init__(**values)
        except ValidationError as error:
            first = error.errors()[0]
            raise InputError(f"CHANLAB_{str(first['loc'][0]).upper()}: {first['msg']}") from None

    @field_validator("home")
    @classmethod
    def _absolute(cls, home: Path) -> Path:
        return home.expanduser().resolve()

    def folder(self, *parts: str) -> Path:
        """A folder of the workspace, made if it is missing. Raises InputError if it cannot be."""
        path = self.home.joinpath(*parts)
        try:
            path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"cannot use {self.home} as the workspace: {error.strerror}; set CHANLAB_HOME"
            ) from None
        return path

    def database_url(self, store: Store) -> str:
        """Each store has a database of its own, since their migration tables would clash."""
        shared = {"catalog": self.catalog_url, "optuna": self.optuna_url}.get(store)
        if shared:
            # SQLAlchemy takes only the long form of PostgreSQL's own two schemes.
            return re.sub("^postgres(ql)?://", "postgresql+psycopg://", shared.get_secret_value())
        return _sqlite_url(self.folder() / f"{store}.db")

    def create_database(self, store: Store, create: Callable[[str], object]) -> None:
        """Make a store's SQLite file if it is missing, by calling `create` with a database URL.

        The tables are made under another name, so that a kill leaves no half of them.
        """
        path = self.home / f"{store}.db"
        with self.lock(f"create-{store}"):
            if self.database_url(store) == _sqlite_url(path) and not path.exists():
                unfinished = self.home / f"{store}-{uuid.uuid4().hex}.tmp"
                try:
                    create(_sqlite_url(unfinished))
                    unfinished.rename(path)
                finally:
                    unfinished.unlink(missing_ok=True)

    def delete_unfinished_databases(self, deleter: Deleter) -> int:
        """Delete what a kill during `create_database` left. Returns the bytes freed."""
        freed = 0
        for store in get_args(Store):
            with self.lock(f"create-{store}"):
                for path in self.home.glob(f"{store}-{'[0-9a-f]' * 32}.tmp*"):
                    freed += deleter.delete(path)
        return freed

    def lock(self, name: str) -> FileLock:
        """A lock between the processes of this machine. It ends with the process that holds it."""
        return FileLock(self.folder("locks") / f"{name}.lock")


def _sqlite_url(path: Path) -> str:
    # SQLAlchemy would read these two characters of a path as parts of the URL.
    escaped = str(path).replace("%", "%25").replace("?", "%3F")
    return f"sqlite:///{escaped}"
