"""Where everything is kept: one folder, unless settings point a store elsewhere."""

import re
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal

from filelock import FileLock
from pydantic import Field, PositiveInt, SecretStr, ValidationError, field_validator
from pydantic_settings import BaseSettings, SettingsConfigDict

from chanlab.errors import InputError

Store = Literal["catalog", "optuna", "mlflow"]


class Workspace(BaseSettings):
    """Each field can be set as CHANLAB_<FIELD> in the environment."""

    model_config = SettingsConfigDict(env_prefix="CHANLAB_", env_ignore_empty=True, frozen=True)

    home: Path = Path("~/.chanlab")
    catalog_url: SecretStr | None = None
    optuna_url: SecretStr | None = None
    mlflow_url: str | None = None
    dvc_remote: str | None = None
    ray_address: str | None = None
    api_token: SecretStr | None = None
    api_queue: PositiveInt = 64  # requests to /estimate in progress or waiting
    capture_share: float = Field(default=0, ge=0, le=1)  # of the requests to /estimate
    capture_dir: Path | None = None  # of captured requests; else `captures` in the home
    capture_mb: PositiveInt = 1000  # that they may take, for all scenarios and workers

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
        """A folder of the workspace, made if it is missing."""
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
        if url := {"catalog": self.catalog_url, "optuna": self.optuna_url}.get(store):
            # SQLAlchemy takes only the long form of PostgreSQL's own two schemes.
            return re.sub("^postgres(ql)?://", "postgresql+psycopg://", url.get_secret_value())
        return f"sqlite:///{self.folder() / store}.db"

    def create_database(self, store: Store, create: Callable[[str], object]) -> None:
        """Make a SQLite file's tables under another name, so that a kill leaves no half of them."""
        path = self.home / f"{store}.db"
        with self.lock(f"create-{store}"):
            if self.database_url(store) == f"sqlite:///{path}" and not path.exists():
                unfinished = self.home / f"{store}-{uuid.uuid4().hex}.tmp"
                create(f"sqlite:///{unfinished}")
                unfinished.rename(path)

    def lock(self, name: str) -> FileLock:
        """A lock between the processes of this machine. It ends with the process that holds it."""
        return FileLock(self.folder("locks") / f"{name}.lock")
