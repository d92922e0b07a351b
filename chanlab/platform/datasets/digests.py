"""DVC's digest of a folder, computed from the bytes. DVC itself trusts sizes and dates."""

import hashlib
import json
import re
from functools import partial
from pathlib import Path

DIGEST = re.compile(r"[0-9a-f]{32}\.dir")
Listing = dict[str, str]  # the MD5 of each file, by name

_MD5 = partial(hashlib.md5, usedforsecurity=False)
_ENTRY = re.compile(r"[0-9a-f]{32} \w[\w.-]*")  # an MD5, and a name that is not a path


def file_md5(path: Path) -> str | None:
    """None if there is no such file."""
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, _MD5).hexdigest()
    except (FileNotFoundError, IsADirectoryError):
        return None


def list_folder(folder: Path) -> Listing:
    """The MD5 of each file. Hidden files, which file managers leave behind, do not count."""
    return {path.name: file_md5(path) or "" for path in sorted(folder.glob("[!.]*"))}


def digest_of(listing: Listing) -> str:
    """The digest that DVC gives a folder of these files."""
    entries = [{"md5": md5, "relpath": name} for name, md5 in sorted(listing.items())]
    return _MD5(json.dumps(entries).encode()).hexdigest() + ".dir"


def read_listing(path: Path, digest: str) -> Listing | None:
    """A cached listing, if it is the one that `digest` names and it stays inside its folder."""
    if f"{file_md5(path)}.dir" != digest:
        return None
    try:
        listing = {entry["relpath"]: entry["md5"] for entry in json.loads(path.read_bytes())}
    except (ValueError, TypeError, KeyError):
        return None
    plain = all(_ENTRY.fullmatch(f"{md5} {name}") for name, md5 in listing.items())
    return listing if plain else None
