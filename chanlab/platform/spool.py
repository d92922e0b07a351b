"""Captured requests on disk, format 1.

    SCENARIO/TIME-ID.spool    records that one process appended
    lock                      held while room is made and a record is written

A record is the length of its header in 4 bytes, the header as JSON, a float64 noise variance for
each trajectory (NaN if none was given) and the complex64 LS estimates, all little-endian. A process
that fails to write begins a new file, so only the last record of a file can be cut short.
"""

import shutil
import time
import uuid
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields
from functools import lru_cache
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
import orjson
from filelock import FileLock

from chanlab.errors import ChanlabError, TooLargeError
from chanlab.platform.workspace import Workspace
from chanlab.radio.arrays import Complex, Real
from chanlab.radio.layout import PilotLayout
from chanlab.radio.observation import Observation
from chanlab.radio.spec import check_name

FORMAT = 1
_FILES_IN_THE_LIMIT = 16  # so making room gives up about this part of the captures
_LEFT_FREE_BYTES = 100_000_000  # on the disk of the workspace's databases
_LOCK_SECONDS = 2  # a request is dropped if its turn to be written takes longer
_LENGTH_BYTES = 4  # of the number that gives a header's length
_VALUE_BYTES = 8  # of a float64 and of a complex64


@dataclass(frozen=True)
class Record:
    """Trajectories of one layout and one count of slots, which arrived at about one time."""

    layout: PilotLayout
    shape: tuple[int, ...]  # of the LS estimates
    time: float  # seconds since 1970
    path: Path
    offset: int  # of the noise variances

    def read(self) -> tuple[Complex, Real]:
        """The LS estimates, [trajectory, ...], and their noise variances, [trajectory]."""
        count = self.shape[0]
        noise_var = np.fromfile(self.path, "<f8", count, offset=self.offset)
        values_offset = self.offset + _VALUE_BYTES * count
        values = np.fromfile(self.path, "<c8", prod(self.shape), offset=values_offset)
        return values.reshape(self.shape), noise_var


class Spool:
    """The captures of a workspace. Any number of processes may append, each from one thread."""

    def __init__(self, workspace: Workspace) -> None:
        self.folder = (workspace.capture_dir or workspace.home / "captures").expanduser()
        self._home = workspace.home
        self._max_bytes = workspace.capture_mb * 10**6
        self.file_bytes = self._max_bytes // _FILES_IN_THE_LIMIT
        self._current_files: dict[str, Path] = {}  # the one being appended to, by scenario

    def append(self, scenario: str, observations: Sequence[Observation]) -> None:
        """Keep observations of one layout and count of slots. The oldest captures make room.

        Raises:
            TooLargeError: if they exceed the limit on captures, or the disk is nearly full.
            OSError: if they cannot be written.
        """
        parts = _encode(observations)
        size = sum(map(len, parts))
        if size > self._max_bytes:
            raise TooLargeError("a request is larger than CHANLAB_CAPTURE_MB")
        (self.folder / scenario).mkdir(parents=True, exist_ok=True)
        with FileLock(self.folder / "lock", timeout=_LOCK_SECONDS):
            self._make_room(size)
            path = self._current_files.pop(scenario, None)
            if path is None or not path.exists() or path.stat().st_size >= self.file_bytes:
                path = self._new_file(scenario)
            self._write(path, parts)
            self._current_files[scenario] = path

    def scenarios(self) -> list[str]:
        """Those that have captures."""
        return sorted({path.parent.name for path in self.folder.glob("*/*.spool")})

    def snapshot(self, scenario: str, scratch: Path) -> list[Record]:
        """A scenario's records, oldest first. They are copied, since servers go on writing."""
        records: list[Record] = []
        for path in sorted((self.folder / check_name(scenario)).glob("*.spool")):
            with suppress(FileNotFoundError):
                records += _records(Path(shutil.copyfile(path, scratch / path.name)))
        return sorted(records, key=lambda record: record.time)

    def _new_file(self, scenario: str) -> Path:
        return self.folder / scenario / f"{time.time_ns():020d}-{uuid.uuid4().hex[:8]}.spool"

    def _write(self, path: Path, parts: list[bytes]) -> None:
        is_new = not path.exists()
        try:
            with path.open("ab") as file:
                file.writelines(parts)
        except OSError:
            if is_new:  # or a full disk would gain an empty file every second
                path.unlink(missing_ok=True)
            raise

    def _make_room(self, size: int) -> None:
        """Delete old captures until `size` more bytes fit.

        The scenario that has the most gives up its oldest file, so that a busy scenario does not
        push out a quiet one.
        """
        sizes = {path: path.stat().st_size for path in sorted(self.folder.glob("*/*.spool"))}
        while sum(sizes.values()) + size > self._max_bytes:
            totals = Counter[Path]()
            for path, taken in sizes.items():
                totals[path.parent] += taken
            largest = totals.most_common(1)[0][0]
            oldest = next(path for path in sizes if path.parent == largest)
            oldest.unlink(missing_ok=True)
            del sizes[oldest]
        shares_the_disk = self.folder.stat().st_dev == self._home.stat().st_dev
        if shares_the_disk and shutil.disk_usage(self.folder).free - size < _LEFT_FREE_BYTES:
            raise TooLargeError("the workspace's disk has under 100 MB free")


def _encode(observations: Sequence[Observation]) -> list[bytes]:
    """The parts of one record, in their order in the file."""
    values = np.concatenate([each.values for each in observations], dtype="<c8")
    given = [
        np.full(each.values.shape[:2], np.nan) if each.noise_var is None else each.noise_var
        for each in observations
    ]
    noise_var = np.concatenate(given).mean(axis=1).astype("<f8")
    layout = observations[0].layout
    header = orjson.dumps(
        {
            "format": FORMAT,
            "time": time.time(),
            "shape": values.shape,
            "layout": {field.name: getattr(layout, field.name) for field in fields(layout)},
        }
    )
    length = len(header).to_bytes(_LENGTH_BYTES, "little")
    return [length, header, noise_var.tobytes(), values.tobytes()]


def _records(path: Path) -> Iterator[Record]:
    """A file's records, up to the first that is cut short or damaged."""
    size = path.stat().st_size
    with path.open("rb") as file:
        while True:
            length = int.from_bytes(file.read(_LENGTH_BYTES), "little")
            try:
                header = orjson.loads(file.read(min(length, size)))
                if header["format"] != FORMAT:
                    raise ChanlabError(
                        f"the captures have format {header['format']} and this chanlab reads "
                        f"format {FORMAT}: upgrade chanlab"
                    )
                shape = tuple(header["shape"])
                layout = _layout(orjson.dumps(header["layout"]))
                layout.channel_shape(shape)  # raises if the two do not fit
                record = Record(layout, shape, header["time"], path, file.tell())
            except (ValueError, TypeError, KeyError):
                return
            end = record.offset + _VALUE_BYTES * (shape[0] + prod(shape))
            if file.seek(end) > size:
                return
            yield record


@lru_cache(maxsize=1024)  # records then share their layout, and compare it at no cost
def _layout(text: bytes) -> PilotLayout:
    return PilotLayout(**{key: _frozen(value) for key, value in orjson.loads(text).items()})


def _frozen(value: Any) -> Any:
    """A JSON value with tuples in place of its lists."""
    return tuple(map(_frozen, value)) if isinstance(value, list) else value
