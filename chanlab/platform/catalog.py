"""The SQL table that says which dataset versions exist. A version without a row does not."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, fields
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Self

import sqlalchemy as sa

from chanlab.errors import ChanlabError
from chanlab.platform.locks import shared_lock
from chanlab.platform.workspace import Workspace
from chanlab.radio.scenario import AnyScenario
from chanlab.radio.scenario_file import parse_scenario
from chanlab.radio.spec import check_name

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
        created = datetime.fromisoformat(str(summary["created"]))
        parsed: dict[str, Any] = {
            "scenario": parse_scenario(summary["scenario"]),
            "shape": tuple(summary["shape"]),
            # SQLite drops the zone.
            "created": created.astimezone(UTC) if created.tzinfo else created.replace(tzinfo=UTC),
        }
        return cls(**summary | parsed)


class Catalog:
    """Opening it brings its schema up to date."""

    def __init__(self, workspace: Workspace) -> None:
        # Without a pool no connection outlives its query, or is inherited by a child process.
        self._engine = sa.create_engine(workspace.database_url("catalog"), poolclass=sa.NullPool)
        if self._revision() != REVISION:
            with shared_lock(workspace, "catalog"):
                self._migrate()

    def versions(self, name: str | None = None, *, removed: bool = False) -> list[DatasetVersion]:
        """The kept versions, or else the removed ones: by name, then oldest first."""
        columns = [_VERSIONS.c[item.name] for item in fields(DatasetVersion)]
        query = sa.select(*columns).where(_VERSIONS.c.removed == removed)
        query = query.order_by(_VERSIONS.c.name, _VERSIONS.c.version)
        if name is not None:
            query = query.where(_VERSIONS.c.name == name)
        with self._transaction() as connection:
            rows = connection.execute(query).mappings().all()
        return [DatasetVersion.from_summary(dict(row)) for row in rows]

    def add(self, version: DatasetVersion) -> None:
        row = version.summary() | {"created": version.created}
        with self._transaction() as connection:
            connection.execute(_VERSIONS.insert().values(row))

    def set_removed(self, version: DatasetVersion, removed: bool) -> None:
        """A removed version keeps its row, so that its number is never given to other data."""
        row = (_VERSIONS.c.name == version.name) & (_VERSIONS.c.version == version.version)
        with self._transaction() as connection:
            connection.execute(_VERSIONS.update().where(row).values(removed=removed))

    @contextmanager
    def _transaction(self) -> Iterator[sa.Connection]:
        try:
            with self._engine.begin() as connection:
                yield connection
        except sa.exc.DatabaseError as error:
            cause = " ".join(str(error.orig).split())
            raise ChanlabError(f"cannot use the catalog {self._engine.url}: {cause}") from None

    def _revision(self) -> str | None:
        with self._transaction() as connection:
            if not sa.inspect(connection).has_table("alembic_version"):
                return None
            return connection.scalar(sa.text("SELECT version_num FROM alembic_version"))

    def _migrate(self) -> None:
        from alembic import command, config, util

        settings = config.Config()
        settings.set_main_option("script_location", str(MIGRATIONS).replace("%", "%%"))
        with self._transaction() as connection:
            if connection.dialect.name == "sqlite":
                # Python's driver opens no transaction for DDL, and a kill would leave half of it.
                connection.exec_driver_sql("BEGIN IMMEDIATE")
            settings.attributes["connection"] = connection
            try:
                command.upgrade(settings, "head")
            except util.CommandError as error:
                raise ChanlabError(
                    f"the catalog {self._engine.url} was written by a newer chanlab or by another "
                    f"program ({error}): upgrade chanlab, or give the catalog its own database"
                ) from None
