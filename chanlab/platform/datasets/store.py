"""DVC: the cache, pointers and remotes. It is imported here alone, and only when it is needed."""

import logging
import re
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import yaml

from chanlab.errors import ChanlabError, InputError
from chanlab.platform.catalog import DatasetVersion
from chanlab.platform.datasets.digests import Listing, file_md5, read_listing
from chanlab.platform.locks import shared_lock
from chanlab.platform.workspace import Workspace

if TYPE_CHECKING:
    from dvc.data_cloud import Remote as DvcRemote
    from dvc.repo import Repo
    from dvc_data.hashfile.db import HashFileDB

_REMOTE_NAME = "chanlab-given"  # what DVC calls a remote that was given by its URL


@dataclass(frozen=True)
class Remote:
    """A DVC remote. Beside DVC's own `files/`, it holds small records under `chanlab/`."""

    url: str
    dvc: "DvcRemote"

    def names(self, *parts: str) -> list[str]:
        """What the folder `chanlab/PARTS` holds; nothing if it is missing."""
        folder = self._path(*parts)
        with self.reaching():
            found = self.dvc.fs.ls(folder) if self.dvc.fs.exists(folder) else []
        return sorted(self.dvc.fs.name(path.rstrip("/")) for path in found)

    def read(self, *parts: str, max_bytes: int) -> bytes:
        """The start of the file `chanlab/PARTS`."""
        with self.reaching(), self.dvc.fs.open(self._path(*parts), "rb") as file:
            return file.read(max_bytes)

    def write(self, source: Path, *parts: str) -> None:
        """Copy a local file to `chanlab/PARTS`."""
        with self.reaching():
            self.dvc.fs.makedirs(self._path(*parts[:-1]), exist_ok=True)
            self.dvc.fs.put_file(str(source), self._path(*parts))

    @contextmanager
    def reaching(self) -> Iterator[None]:
        """Turn any failure in the block into a ChanlabError that names the remote."""
        try:
            yield
        except ChanlabError:
            raise
        except Exception as error:  # each kind of remote has exceptions of its own
            raise ChanlabError(f"cannot use the remote {self.url}: {error}") from None

    def _path(self, *parts: str) -> str:
        return self.dvc.fs.join(self.dvc.path, "chanlab", *parts)


@dataclass(frozen=True)
class Store:
    """DVC's cache, which holds each file once under its MD5, and the way to its remote.

    A folder is in the cache as a list of its files. The MD5 of that list is the folder's digest.
    """

    _repository: "Repo"

    def add(self, folder: Path) -> str:
        """Copy a folder into the cache, and return its digest."""
        return self._repository.add(str(folder), relink=False)[0].outs[0].hash_info.value

    def checkout(self, digest: str, folder: Path) -> None:
        """Fill a folder from the cache."""
        self._repository.checkout([str(write_pointer(folder, digest))], force=True)

    def listing(self, digest: str) -> Listing | None:
        """The files that a digest stands for; None if their list is missing or damaged."""
        return read_listing(self._cached(digest), digest)

    def cached_objects(self) -> dict[str, Path]:
        """Every file of the cache, by its MD5 or digest."""
        cache = Path(self._repository.cache.local.path)
        return {path.parent.name + path.name: path for path in cache.glob("??/*")}

    def lacking(self, digest: str, *, drop: bool = False) -> dict[str, str]:
        """The files whose cached copy is missing or changed; `drop` deletes those copies."""
        listing = self.listing(digest)
        lacking = {"the list of files": digest} if listing is None else {}
        for name, md5 in (listing or {}).items():
            if file_md5(self._cached(md5)) != md5:
                lacking[name] = md5
        if drop:
            for md5 in lacking.values():
                self._cached(md5).unlink(missing_ok=True)
        return lacking

    @property
    def has_remote(self) -> bool:
        return bool(self._repository.config["core"].get("remote"))

    def remote(self) -> Remote:
        """Raises InputError if none is set, or if its driver is not installed."""
        from dvc.config import ConfigError
        from dvc.fs import RemoteMissingDepsError

        if not self.has_remote:
            raise InputError("no remote is set: give --remote, or set CHANLAB_DVC_REMOTE")
        config = self._repository.config
        url = config["remote"].get(config["core"]["remote"], {}).get("url", "")
        url = re.sub(r"://[^/@]*@", "://", url)  # it will be shown, so without a password
        try:
            return Remote(url, self._repository.cloud.get_remote())
        except (RemoteMissingDepsError, ImportError):
            scheme = url.partition(":")[0]
            package = "chanlab with the extra [s3]" if scheme == "s3" else f"dvc-{scheme}"
            raise InputError(f"the remote {url} needs a driver: install {package}") from None
        except ConfigError as error:
            raise InputError(f"cannot use the remote {url}: {error}") from None

    def push(self, digest: str) -> None:
        """Copy a folder's files from the cache to the remote, after checking every byte."""
        remote = self.remote()
        if lacking := self.lacking(digest):
            raise ChanlabError(
                f"the cached copy of {', '.join(lacking)} is damaged or missing, so nothing was "
                "pushed: run `chanlab data verify --repair`"
            )
        listing = self.listing(digest) or {}
        files = [*listing.values(), digest]
        if failed := self._copy(files, self._repository.cache.local, remote.dvc.odb, remote):
            raise ChanlabError(f"cannot write to the remote {remote.url}: {failed}")

    def fetch(self, digest: str) -> None:
        """Bring what the cache lacks from the remote, and check every byte of it."""
        remote = self.remote()
        failed = None
        for _ in range(2):  # first the list of files, and then the files that it names
            if not (lacking := self.lacking(digest, drop=True)):
                return
            cache = self._repository.cache.local
            failed = self._copy(list(lacking.values()), remote.dvc.odb, cache, remote)
        if lacking := self.lacking(digest, drop=True):
            cause = f" ({failed})" if failed else ""
            raise ChanlabError(
                f"on the remote {remote.url}, {', '.join(lacking)} of {digest} is missing or "
                f"damaged{cause}: delete it there, and push it again"
            )

    def _copy(
        self, md5s: list[str], source: "HashFileDB", target: "HashFileDB", remote: Remote
    ) -> str | None:
        """Copy the objects that `target` lacks. Returns the first failure's message, if any."""
        failures: list[BaseException] = []
        with remote.reaching():
            paths = [source.oid_to_path(md5) for md5 in md5s]
            target.add(paths, source.fs, md5s, on_error=lambda _, error: failures.append(error))
        return str(failures[0]) if failures else None

    def _cached(self, md5: str) -> Path:
        return Path(self._repository.cache.local.oid_to_path(md5))


@contextmanager
def open_store(workspace: Workspace, remote: str | None = None) -> Iterator[Store]:
    """The workspace's DVC repository, with `remote` in place of the usual one if it is given.

    One process has it at a time, and others wait. DVC's own lock would give up after 3 s.
    """
    from dvc.exceptions import DvcException
    from dvc.repo import Repo

    for name in ("dvc", "dvc_data", "dvc_objects"):
        logging.getLogger(name).setLevel(logging.CRITICAL)  # progress bars follow this level too
    root = workspace.folder("datasets")
    core = {"analytics": False, "site_cache_dir": str(root / ".dvc" / "tmp" / "site")}
    config: dict[str, Any] = {"core": core}
    if url := remote or workspace.dvc_remote:
        core["remote"] = _REMOTE_NAME
        if "://" not in url:
            url = str(Path(url).expanduser().resolve())
        config["remote"] = {_REMOTE_NAME: {"url": url}}
    with workspace.lock("datasets"):
        settings = workspace.folder("datasets", ".dvc") / "config"
        if not settings.exists() or not settings.stat().st_size:  # a full disk leaves it empty
            settings.write_text("[core]\n    no_scm = true\n    check_update = false\n")
        try:
            with Repo(str(root), config=config) as repository:
                yield Store(repository)
        except DvcException as error:
            raise ChanlabError(f"DVC failed in {root}: {error}") from None


def versions_lock(workspace: Workspace, name: str) -> AbstractContextManager[None]:
    """Held while a version of this dataset is added or removed."""
    return shared_lock(workspace, f"dataset-{name}")


def folder_of(workspace: Workspace, version: DatasetVersion) -> Path:
    """Where a version's files are when it is checked out."""
    return workspace.folder("datasets") / version.name / str(version.version)


def pointer_of(folder: Path) -> Path:
    """The small file beside a folder that tells DVC the folder's digest."""
    return folder.with_name(f"{folder.name}.dvc")


def write_pointer(folder: Path, digest: str) -> Path:
    output = {"md5": digest, "hash": "md5", "path": folder.name}
    pointer_of(folder).write_text(yaml.safe_dump({"outs": [output]}))
    return pointer_of(folder)


def points_to(folder: Path, digest: str) -> bool:
    """Whether the folder has a pointer, and that names this digest."""
    try:
        return digest in pointer_of(folder).read_text()
    except OSError:
        return False
