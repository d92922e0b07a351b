"""The dataset registry: files versioned by DVC, and a catalog that names them.

    datasets/              a DVC repository without git
      .dvc/cache/          every version's files, by content
      NAME/VERSION.dvc     the pointer that keeps a version in the cache and brings it back
      NAME/VERSION/        its shards, checked out
      _staging/            versions being written

DVC takes a second to import, so only the methods that need it do.
"""

import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import yaml
from filelock import FileLock, Timeout

from chanlab.errors import ChanlabError, InputError, NotFoundError, suggest
from chanlab.platform.catalog import Catalog, DatasetVersion
from chanlab.platform.shards import Shards
from chanlab.platform.workspace import Workspace
from chanlab.radio.scenario import AnyScenario
from chanlab.radio.spec import check_name

__all__ = ["DatasetVersion", "Datasets"]

_STAGING = "_staging"  # no dataset's name starts with an underscore


class Datasets:
    """The datasets of a workspace."""

    def __init__(self, workspace: Workspace) -> None:
        self._workspace = workspace
        self._root = workspace.folder("datasets")
        self._catalog = Catalog(workspace)

    def versions(self, name: str | None = None) -> list[DatasetVersion]:
        """The versions of one dataset or of all, oldest first."""
        return self._catalog.versions(None if name is None else check_name(name))

    def find(self, reference: str) -> DatasetVersion:
        """NAME@VERSION, or the latest version of NAME."""
        name, number = parse_reference(reference)
        versions = self.versions(name)
        if not versions:
            known = {version.name for version in self.versions()}
            raise NotFoundError(f"there is no dataset {name!r}; {suggest(name, known)}")
        for version in reversed(versions):
            if number in (None, version.version):
                return version
        numbers = ", ".join(str(version.version) for version in versions)
        raise NotFoundError(f"{name} has no version {number}; it has {numbers}")

    def open(self, version: DatasetVersion) -> Shards:
        """A version's channels, checked out from the cache if its folder is missing."""
        folder = self._folder(version)
        if not folder.exists():
            with self.staging() as scratch, self._repository() as repository:
                if not folder.exists():
                    repository.checkout([str(_write_pointer(scratch, version.digest))], force=True)
                    self._install(scratch, version)
        return Shards.open(folder)

    @contextmanager
    def staging(self) -> Iterator[Path]:
        """An empty folder to write a version into. Whatever is left of it is removed on exit."""
        area = self._workspace.folder("datasets", _STAGING)
        holder = area / uuid.uuid4().hex
        # A holder's lock ends with its process, which tells the abandoned from the busy.
        in_use = FileLock(holder / "lock")
        with self._workspace.lock("staging"):
            for other in area.iterdir():
                _remove_if_abandoned(other)
            (holder / "data").mkdir(parents=True)
            in_use.acquire()
        try:
            yield holder / "data"
        finally:
            with self._workspace.lock("staging"):
                shutil.rmtree(holder, ignore_errors=True)
                in_use.release()

    def register(
        self,
        folder: Path,
        scenario: AnyScenario,
        origin: dict[str, Any],
        quality: dict[str, Any] | None = None,
    ) -> DatasetVersion:
        """Make a staging folder the next version, unless it and its scenario equal the latest."""
        shards = Shards.open(folder)
        with self._repository() as repository:
            digest = repository.add(str(folder))[0].outs[0].hash_info.value
            latest = self.versions(scenario.name)[-1:]
            if latest and (latest[0].digest, latest[0].scenario) == (digest, scenario):
                return latest[0]
            version = DatasetVersion(
                name=scenario.name,
                version=latest[0].version + 1 if latest else 1,
                digest=digest,
                scenario=scenario,
                origin=origin,
                shape=shards.shape,
                splits=shards.split_sizes(),
                created=datetime.now(UTC).replace(microsecond=0),
                quality=quality or {},
            )
            self._install(folder, version)
            self._catalog.add(version)  # last, so that no row names files that are not there
        return version

    def _folder(self, version: DatasetVersion) -> Path:
        return self._root / version.name / str(version.version)

    def _install(self, staged: Path, version: DatasetVersion) -> None:
        """Move a complete folder into place, over what a killed registration may have left."""
        folder = self._folder(version)
        shutil.rmtree(folder, ignore_errors=True)
        folder.parent.mkdir(exist_ok=True)
        _write_pointer(folder, version.digest)
        staged.rename(folder)

    @contextmanager
    def _repository(self) -> Iterator[Any]:
        """DVC's repository, for one writer at a time: DVC's own lock gives up after 3 s."""
        from dvc.exceptions import DvcException
        from dvc.repo import Repo

        config = {
            "core": {
                "no_scm": True,
                "check_update": False,
                "analytics": False,
                "site_cache_dir": str(self._root / ".dvc" / "tmp" / "site"),
            }
        }
        with self._workspace.lock("datasets"):
            settings = self._workspace.folder("datasets", ".dvc") / "config"
            if not settings.exists():
                settings.write_text("[core]\n    no_scm = true\n    check_update = false\n")
            try:
                with Repo(str(self._root), config=config) as repository:
                    yield repository
            except DvcException as error:
                raise ChanlabError(f"DVC failed in {self._root}: {error}") from None


def parse_reference(reference: str) -> tuple[str, int | None]:
    """The name and the version, if there is one, in NAME or NAME@VERSION."""
    name, at, number = reference.partition("@")
    if at and not (number.isascii() and number.isdigit() and len(number) < 10):
        raise InputError(f"{reference[:80]!r}: the version after '@' must be a whole number")
    return check_name(name), int(number) if at else None


def _write_pointer(folder: Path, digest: str) -> Path:
    pointer = folder.with_name(f"{folder.name}.dvc")
    pointer.write_text(
        yaml.safe_dump({"outs": [{"md5": digest, "hash": "md5", "path": folder.name}]})
    )
    return pointer


def _remove_if_abandoned(holder: Path) -> None:
    try:
        with FileLock(holder / "lock", blocking=False):
            shutil.rmtree(holder, ignore_errors=True)
    except Timeout:
        pass
