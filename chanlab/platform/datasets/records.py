"""A version's catalog row as a file on a remote, `chanlab/NAME/VERSION.json`, format 1."""

import json
import re
from pathlib import Path

from chanlab.errors import ChanlabError, InputError, NotFoundError, suggest
from chanlab.platform.catalog import DatasetVersion
from chanlab.platform.datasets.digests import DIGEST
from chanlab.platform.datasets.references import choose_version
from chanlab.platform.datasets.store import Remote

FORMAT = 1
_MAX_BYTES = 2**24  # far more than a record takes, so that a stray file is not read whole


def numbers(remote: Remote, name: str) -> list[int]:
    """The version numbers that the remote has of a dataset."""
    matches = (re.fullmatch(r"([1-9][0-9]{0,8})\.json", file) for file in remote.names(name))
    return sorted(int(match[1]) for match in matches if match)


def find(remote: Remote, name: str, number: int | None) -> DatasetVersion:
    """That version, or the latest. Raises NotFoundError if the remote does not have it."""
    available = numbers(remote, name)
    if not available:
        hint = suggest(name, remote.names())
        raise NotFoundError(f"the remote {remote.url} has no dataset {name!r}; {hint}")
    return read(remote, name, choose_version(name, number, available))


def write(remote: Remote, version: DatasetVersion, scratch: Path) -> None:
    """Put a version's record on the remote, by way of the local folder `scratch`."""
    (scratch / "record").write_text(json.dumps({"format": FORMAT} | version.summary(), indent=2))
    remote.write(scratch / "record", version.name, f"{version.version}.json")


def read(remote: Remote, name: str, number: int) -> DatasetVersion:
    """A version's record. Raises ChanlabError if it is damaged or of a newer format."""
    content = remote.read(name, f"{number}.json", max_bytes=_MAX_BYTES)
    where = f"the record of {name}@{number} on {remote.url}"
    try:
        fields = json.loads(content)
        if (found := fields.pop("format")) != FORMAT:
            raise ChanlabError(f"{where} has format {found!r}, not {FORMAT}: upgrade chanlab")
        version = DatasetVersion.from_summary(fields)
        # The name and the digest become paths, so they must be what was asked for.
        if (version.name, version.scenario.name, version.version) != (name, name, number):
            raise ValueError("it describes another version")
        if not DIGEST.fullmatch(version.digest):
            raise ValueError("its digest is not DVC's")
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError) as error:
        raise InputError(f"{where} is damaged: {error}") from None
    return version
