"""The SQL table that says which dataset versions exist. A version without a row does not."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Self, TypeVar

import sqlalchemy as sa

from chanlab.errors import ChanlabError
from chanlab.platform.locks import shared_lock, with_database
from chanlab.platform.postgres import connect_arguments
from chanlab.platform.workspace import Workspace
from chanlab.radio.scenario import AnyScenario
from chanlab.radio.scenario_file import parse_scenario
from chanlab.radio.spec import check_name

T = TypeVar("T")

# The last migration. Comparing with it saves loading Alembic when there is nothing to do.
REVISION = "0002"
MIGRATIONS = Path(__file__).with_name("migrations")

METADATA = sa.MetaData()
_VERSIONS = sa.Table(
    "dataset_versions",
    METADATA,
    sa.Column("name", sa.String(64), primary_key=True),
    sa.Column("version", sa.Integer, primary_key=True, autoincrement=False),
    sa.Column("digest", sa.String(36), nullable=False),
    sa.Column("scenario", sa.JSON, nullable=False),
    sa.Column("origin", sa.JSON, nullable=False),
    sa.Column("shape", sa.JSON, nullable=False),
    sa.Column("splits", sa.JSON, nullable=False),
    sa.Column("quality", sa.JSON, nullable=False),
    sa.Column("created", sa.DateTime(timezone=True), nullable=False),
    sa.Column("removed", sa.Boolean, nullable=False, server_default=sa.false()),
)


@dataclass(frozen=True)
class DatasetVersion:
    """One immutable version of a dataset. Its scenario has the same name."""

    name: str
    version: int
    digest: str  # DVC's hash of the folder, "<md5>.dir"
    scenario: AnyScenario
    origin: dict[str, Any]  # how it was made: the simulator, or the file and how it was read
    shape: tuple[int, ...]
    splits: dict[str, int]  # trajectories in each
    created: datetime
    quality: dict[str, Any] = field(default_factory=dict)  # what the checks at import found

    @property
    def reference(self) -> str:
        """NAME@VERSION, as commands take it."""
        return f"{self.name}@{self.version}"

    @property
    def is_capture(self) -> bool:
        """Whether it holds requests that a server kept."""
        return self.origin.get("kind") == "captured"

    @property
    def competes_in(self) -> str:
        """The scenario whose champion its models challenge: for captures, the one that served."""
        return check_name(str(self.origin["scenario"])) if self.is_capture else self.name

    def summary(self) -> dict[str, Any]:
        """Everything, as plain JSON values."""
        return {item.name: getattr(self, item.name) for item in fields(self)} | {
            "scenario": self.scenario.model_dump(mode="json"),
            "shape": list(self.shape),
            "created": self.created.isoformat(timespec="seconds"),
        }

    @classmethod
    def from_summary(cls, summary: dict[str, Any]) -> Self:
        """The inverse of `summary`. It also takes a row of the catalog."""
        created = datetime.fromisoformat(str(summary["created"]))
        parsed: dict[str, Any] = {
            "scenario": parse_scenario(summary["scenario"]),
            "shape": tuple(summary["shape"]),
            # SQLite drops the zone.
            "created": created.astimezone(UTC) if created.tzinfo else created.replace(tzinfo=UTC),
        }
        return cls(**summary | parsed)


class Catalog:
    """The list of dataset versions. Opening it brings its schema up to date.

    Each method raises ChanlabError if the database cannot be used.
    """

    def __init__(self, workspace: Workspace) -> None:
        url = workspace.database_url("catalog")
        # Without a pool no connection outlives its query, or is inherited by a child process.
        self._engine = sa.create_engine(
            url, poolclass=sa.NullPool, connect_args=connect_arguments(url)
        )
        if self._transact(_revision) != REVISION:
            with shared_lock(workspace, "catalog"):
                self._transact(self._migrate)

    def versions(self, name: str | None = None, *, removed: bool = False) -> list[DatasetVersion]:
        """The kept versions, or else the removed ones: by name, then oldest first."""
        columns = [_VERSIONS.c[item.name] for item in fields(DatasetVersion)]
        query = sa.select(*columns).where(_VERSIONS.c.removed == removed)
        query = query.order_by(_VERSIONS.c.name, _VERSIONS.c.version)
        if name is not None:
            query = query.where(_VERSIONS.c.name == name)
        rows = self._transact(lambda connection: connection.execute(query).mappings().all())
        return [DatasetVersion.from_summary(dict(row)) for row in rows]

    def add(self, version: DatasetVersion) -> None:
        """List a version. Adding the same one again changes nothing."""
        same = _VERSIONS.select().where(_row_of(version), _VERSIONS.c.digest == version.digest)
        row = version.summary() | {"created": version.created}

        def insert(connection: sa.Connection) -> None:
            if connection.execute(same).first() is None:
                connection.execute(_VERSIONS.insert().values(row))

        self._transact(insert)

    def set_removed(self, version: DatasetVersion, removed: bool) -> None:
        """A removed version keeps its row, so that its number is never given to other data."""
        update = _VERSIONS.update().where(_row_of(version)).values(removed=removed)
        self._transact(lambda connection: connection.execute(update))

    def _transact(self, work: Callable[[sa.Connection], T]) -> T:
        """Do `work` in one transaction, which is repeated after an outage."""

        def attempt() -> T:
            with self._engine.begin() as connection:
                return work(connection)

        try:
            return with_database(attempt)
        except sa.exc.DatabaseError as error:
            cause = " ".join(str(error.orig).split())
            raise ChanlabError(f"cannot use the catalog {self._engine.url}: {cause}") from None

    def _migrate(self, connection: sa.Connection) -> None:
        from alembic import command, config, util

        settings = config.Config()
        settings.set_main_option("script_location", str(MIGRATIONS).replace("%", "%%"))
        settings.attributes["connection"] = connection
        if connection.dialect.name == "sqlite":
            # Python's driver opens no transaction for DDL, and a kill would leave half of it.
            connection.exec_driver_sql("BEGIN IMMEDIATE")
        try:
            command.upgrade(settings, "head")
        except util.CommandError as error:
            raise ChanlabError(
                f"the catalog {self._engine.url} was written by a newer chanlab or by another "
                f"program ({error}): upgrade chanlab, or give the catalog its own database"
            ) from None


def _row_of(version: DatasetVersion) -> sa.ColumnElement[bool]:
    return (_VERSIONS.c.name == version.name) & (_VERSIONS.c.version == version.version)


def _revision(connection: sa.Connection) -> str | None:
    """The last migration that the database has had."""
    if not sa.inspect(connection).has_table("alembic_version"):
        return None
    return connection.scalar(sa.text("SELECT version_num FROM alembic_version"))
