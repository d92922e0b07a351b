"""Free the files of removed dataset versions, and what DVC's cache holds for no version.

A version's files go only if the catalog says that it was removed. Files that the catalog merely
does not know may belong to another catalog, or to one that has yet to be restored.
"""

from collections.abc import Iterable
from pathlib import Path

from chanlab.platform.catalog import Catalog, DatasetVersion
from chanlab.platform.datasets.digests import DIGEST, list_folder
from chanlab.platform.datasets.store import (
    Store,
    folder_of,
    open_store,
    pointer_of,
    points_to,
    versions_lock,
)
from chanlab.platform.deletion import Deleter
from chanlab.platform.shards import forget_maps
from chanlab.platform.workspace import Workspace


def free_datasets(workspace: Workspace, deleter: Deleter) -> int:
    """Delete from the workspace what no kept version needs. Returns the bytes freed.

    Remotes are left as they are, since other workspaces may rely on them.
    """
    catalog = Catalog(workspace)
    freed = 0
    deleted_pointers = set()
    for name in sorted({version.name for version in catalog.versions(removed=True)}):
        with versions_lock(workspace, name):  # so that no pull brings a version back meanwhile
            for version in catalog.versions(name, removed=True):
                freed += free_folder(workspace, version, deleter)
                if not _is_another_catalogs(workspace, version):
                    deleted_pointers.add(pointer_of(folder_of(workspace, version)))

    with open_store(workspace) as store:
        pointers = set(workspace.folder("datasets").glob("[!._]*/*.dvc")) - deleted_pointers
        kept = catalog.versions() + _versions_before_sharing(workspace)
        needed = _needed_objects(store, kept, pointers)
        for md5, path in store.cached_objects().items():
            if md5 not in needed:
                freed += deleter.delete(path)
    return freed


def free_folder(workspace: Workspace, version: DatasetVersion, deleter: Deleter) -> int:
    """Delete a version's checked-out copy, and leave that in the cache. Returns the bytes freed."""
    folder = folder_of(workspace, version)
    with workspace.lock("datasets"):
        if _is_another_catalogs(workspace, version):
            return 0
        forget_maps()  # a mapped file would keep its space
        # The pointer goes first, so that half a folder never passes for the version.
        return deleter.delete(pointer_of(folder)) + deleter.delete(folder)


def _is_another_catalogs(workspace: Workspace, version: DatasetVersion) -> bool:
    """Whether a version's folder holds another catalog's version of that name and number."""
    folder = folder_of(workspace, version)
    if pointer_of(folder).exists() and not points_to(folder, version.digest):
        return True
    return version.reference in [own.reference for own in _versions_before_sharing(workspace)]


def _versions_before_sharing(workspace: Workspace) -> list[DatasetVersion]:
    """Those of the workspace's own catalog, if a shared one has taken its place."""
    if not (workspace.catalog_url and (workspace.home / "catalog.db").exists()):
        return []
    return Catalog(workspace.model_copy(update={"catalog_url": None})).versions()


def _needed_objects(
    store: Store, kept: Iterable[DatasetVersion], pointers: Iterable[Path]
) -> set[str]:
    """The digests of the kept versions and of these pointers, and the MD5s of their files."""
    digests = {version.digest for version in kept}
    needed: set[str] = set()
    for pointer in pointers:
        for digest in DIGEST.findall(pointer.read_text(errors="replace")):
            digests.add(digest)
            if store.listing(digest) is None:  # damaged, so the folder has to tell
                needed.update(list_folder(pointer.with_suffix("")).values())
    for digest in digests:
        listing = store.listing(digest) or {}
        needed.update(listing.values())
    return needed | digests
