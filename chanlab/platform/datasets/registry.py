"""Register, find, open, check, share and remove dataset versions."""

import shutil
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from datetime import UTC, datetime
from functools import cached_property
from pathlib import Path
from typing import Any

from chanlab.errors import ChanlabError, InputError, NotFoundError, suggest
from chanlab.platform.catalog import Catalog, DatasetVersion
from chanlab.platform.datasets import records
from chanlab.platform.datasets.digests import Listing, digest_of, list_folder
from chanlab.platform.datasets.references import choose_version, parse_reference
from chanlab.platform.datasets.staging import staging
from chanlab.platform.datasets.store import (
    Store,
    folder_of,
    open_store,
    points_to,
    versions_lock,
    write_pointer,
)
from chanlab.platform.shards import Shards, forget_maps
from chanlab.platform.workspace import Workspace
from chanlab.radio.scenario import AnyScenario
from chanlab.radio.spec import check_name

_HIDDEN = shutil.ignore_patterns(".*")


class Datasets:
    """The datasets of a workspace. Each is a name with numbered versions, which never change."""

    def __init__(self, workspace: Workspace) -> None:
        self._workspace = workspace

    def versions(self, name: str | None = None) -> list[DatasetVersion]:
        """The versions of one dataset or of all, oldest first."""
        return self._catalog.versions(None if name is None else check_name(name))

    def removed_versions(self, name: str | None = None) -> list[DatasetVersion]:
        """The versions that were removed. Their numbers are never given to other data."""
        return self._catalog.versions(None if name is None else check_name(name), removed=True)

    def find(self, reference: str) -> DatasetVersion:
        """NAME@VERSION, or the latest version of NAME. Raises NotFoundError if there is none."""
        name, number = parse_reference(reference)
        versions = {version.version: version for version in self.versions(name)}
        if number not in versions:
            removed = [version.version for version in self.removed_versions(name)]
            if number in removed:
                raise NotFoundError(f"{name}@{number} has been removed")
        if not versions:
            known = {version.name for version in self.versions()}
            raise NotFoundError(f"there is no dataset {name!r}; {suggest(name, known)}")
        return versions[choose_version(name, number, list(versions))]

    def select(self, reference: str | None) -> list[DatasetVersion]:
        """NAME@VERSION, every version of NAME, or everything."""
        if reference is None:
            return self.versions()
        found = self.find(reference)
        return [found] if "@" in reference else self.versions(found.name)

    def open(self, version: DatasetVersion) -> Shards:
        """A version's channels, from the cache or the remote if need be. Needs no catalog."""
        if not self._is_checked_out(version):
            with open_store(self._workspace) as store:
                if not self._is_checked_out(version):
                    self._check_out(store, version)
        return Shards.open(self._folder(version))

    def staging(self) -> AbstractContextManager[Path]:
        """An empty folder to write a version into. Whatever is left of it is removed on exit."""
        return staging(self._workspace)

    def register(
        self,
        folder: Path,
        scenario: AnyScenario,
        origin: dict[str, Any],
        quality: dict[str, Any] | None = None,
    ) -> DatasetVersion:
        """Make a staging folder the next version, unless it and its scenario equal the latest.

        Args:
            folder: from `staging`, with its shards and index written. It is moved away.
            scenario: what the data is scored in. Its name is the dataset's.
            origin: how the data was made, as JSON values.
            quality: what the checks at import found, as JSON values.
        """
        shards = Shards.open(folder)
        with versions_lock(self._workspace, scenario.name), open_store(self._workspace) as store:
            if self._is_shared and not store.has_remote:
                raise InputError("a shared catalog needs a shared store: set CHANLAB_DVC_REMOTE")
            digest = store.add(folder)
            kept = self.versions(scenario.name)
            if kept and kept[-1].digest == digest and kept[-1].scenario == scenario:
                return kept[-1]
            taken = [version.version for version in kept + self.removed_versions(scenario.name)]
            version = DatasetVersion(
                name=scenario.name,
                version=max(taken, default=0) + 1,
                digest=digest,
                scenario=scenario,
                origin=origin,
                shape=shards.shape,
                splits=shards.split_sizes(),
                created=datetime.now(UTC).replace(microsecond=0),
                quality=quality or {},
            )
            if self._is_shared:
                store.push(digest)
            self._install(folder, version)
            self._catalog.add(version)  # last, so that no row names files that are not there
        return version

    @contextmanager
    def removing(self, version: DatasetVersion) -> Iterator[None]:
        """Mark a version as removed, unless the block raises. Its files stay until they are freed.

        During the block no sweep or training can start on the dataset.
        """
        with versions_lock(self._workspace, version.name):
            yield
            self._catalog.set_removed(version, True)

    def verify(self, version: DatasetVersion) -> list[str]:
        """Read every byte of the checked-out and the cached copy, and say what is wrong."""
        folder = self._folder(version)
        with open_store(self._workspace) as store:
            expected = store.listing(version.digest)
            lacking = store.lacking(version.digest)
            if expected is None and not folder.exists() and self._is_shared:
                return []  # a colleague's version, which was never opened here
        faults = [f"{name} is changed or missing in the cache" for name in lacking]
        if folder.exists():
            faults += _folder_faults(folder, version.digest, expected)
        return faults

    def repair(self, version: DatasetVersion) -> None:
        """Restore each file from whichever copy is whole: the folder, the cache or the remote."""
        folder = self._folder(version)
        with open_store(self._workspace) as store:
            if store.lacking(version.digest, drop=True) and folder.exists():
                with self.staging() as copy:  # a copy, since DVC would not read known files again
                    shutil.copytree(folder, copy, dirs_exist_ok=True, ignore=_HIDDEN)
                    store.add(copy)
            self._check_out(store, version)

    def push(
        self, version: DatasetVersion, remote: str | None = None, name: str | None = None
    ) -> DatasetVersion:
        """Copy a version to a remote, under its own name or another. Nothing is overwritten."""
        version = _renamed(version, name)
        with open_store(self._workspace, remote) as store, self.staging() as scratch:
            target = store.remote()
            is_new = version.version not in records.numbers(target, version.name)
            if not is_new:
                _check_same(version, records.read(target, version.name, version.version), "push")
            store.push(version.digest)
            if is_new:
                records.write(target, version, scratch)  # last, as in `register`
        return version

    def pull(
        self, reference: str, remote: str | None = None, name: str | None = None
    ) -> DatasetVersion:
        """Register NAME@VERSION or the latest NAME of a remote, under that name or another.

        It keeps its version number. A version that was removed here comes back.

        Raises:
            InputError: if that number stands for other data here, or once did.
        """
        remote_name, number = parse_reference(reference)
        with versions_lock(self._workspace, check_name(name or remote_name)):
            with open_store(self._workspace, remote) as store:
                version = _renamed(records.find(store.remote(), remote_name, number), name)
                ever_here = self.versions(version.name) + self.removed_versions(version.name)
                known = next((old for old in ever_here if old.version == version.version), None)
                if known:
                    _check_same(known, version, "pull")
                self._check_out(store, version)
            if self._is_shared and remote:  # colleagues will look for it on the usual remote
                with open_store(self._workspace) as store:
                    store.push(version.digest)
            if known:
                self._catalog.set_removed(version, False)
            else:
                self._catalog.add(version)
        return version

    @cached_property
    def _catalog(self) -> Catalog:
        return Catalog(self._workspace)

    @property
    def _is_shared(self) -> bool:
        return self._workspace.catalog_url is not None

    def _folder(self, version: DatasetVersion) -> Path:
        return folder_of(self._workspace, version)

    def _is_checked_out(self, version: DatasetVersion) -> bool:
        # A worker's workspace may hold the same name and number from another catalog.
        return self._folder(version).exists() and points_to(self._folder(version), version.digest)

    def _check_out(self, store: Store, version: DatasetVersion) -> None:
        if store.has_remote:
            store.fetch(version.digest)
        elif lacking := store.lacking(version.digest):
            raise ChanlabError(
                f"{version.reference} has no whole copy of {', '.join(lacking)} here: set "
                "CHANLAB_DVC_REMOTE to a remote that has it, or import or generate it again and "
                "run `chanlab data verify --repair`"
            )
        with self.staging() as scratch:
            store.checkout(version.digest, scratch)
            self._install(scratch, version)

    def _install(self, staged: Path, version: DatasetVersion) -> None:
        """Move a complete folder into place, over whatever is there."""
        folder = self._folder(version)
        folder.parent.mkdir(exist_ok=True)
        if folder.exists():
            # Renamed, which cannot stop half way. It is deleted with the staging folder.
            folder.rename(staged.with_name("replaced"))
            forget_maps()
        write_pointer(folder, version.digest)
        staged.rename(folder)


def _folder_faults(folder: Path, digest: str, expected: Listing | None) -> list[str]:
    """A sentence for each file that differs. `expected` is None if the cache has lost the list."""
    found = list_folder(folder)
    if digest_of(found) == digest:
        return []
    if expected is None:
        return [f"{folder} is changed"]
    faults = []
    for name in sorted(found.keys() | expected.keys()):
        if name not in found:
            faults.append(f"{folder / name} is missing")
        elif found[name] != expected.get(name):
            faults.append(f"{folder / name} is changed")
    return faults


def _renamed(version: DatasetVersion, name: str | None) -> DatasetVersion:
    name = check_name(name or version.name)
    return replace(version, name=name, scenario=version.scenario.model_copy(update={"name": name}))


def _check_same(here: DatasetVersion, there: DatasetVersion, verb: str) -> None:
    if (here.digest, here.scenario) != (there.digest, there.scenario):
        what = "scenario" if here.digest == there.digest else "data"
        raise InputError(
            f"{here.reference} has other {what} here than on the remote, and a version never "
            f"changes: {verb} it under another name, with --as NAME"
        )
