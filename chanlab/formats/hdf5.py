"""HDF5, and MAT v7.3, which is HDF5 with every array's axes reversed."""

from contextlib import ExitStack
from dataclasses import dataclass, field
from itertools import product
from math import prod
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from chanlab.errors import TooLargeError
from chanlab.formats.file_format import FileFormat
from chanlab.formats.variable import (
    MAX_DEPTH,
    PIECE_BYTES,
    Scratch,
    Variable,
    cell_array,
    labels,
    natural_order,
    numeric,
    show_shape,
)

# Deflate cannot shrink data more than 1032 times, so past this the values were never written.
_MAX_COMPRESSION = 2000
_MAX_REPEATS = 100_000
_ELSEWHERE = "links to another file, which is never followed: import that file itself"


def read_hdf5(path: Path, scratch: Scratch, resources: ExitStack) -> list[Variable]:
    """Every dataset in the file, named by its path: `group/H`, or in a MAT file `s.H`."""
    with path.open("rb") as raw:
        matlab = raw.read(6) == b"MATLAB"
    file = resources.enter_context(h5py.File(path, "r", locking=False))
    walk = _Walk(file, scratch, matlab)
    return [v.within(name) for name in _names(file) for v in walk.member(file, name, 0)]


@dataclass
class _Walk:
    """Each method gives the variables in a node, named relative to it."""

    file: h5py.File
    scratch: Scratch
    matlab: bool
    seen: set[int] = field(default_factory=set)
    repeats: int = 0

    def member(self, group: h5py.Group, name: str, depth: int) -> list[Variable]:
        link = group.get(name, getlink=True)
        if isinstance(link, h5py.ExternalLink):
            return [Variable.refused("", _ELSEWHERE)]
        if isinstance(link, h5py.SoftLink):
            return [Variable.refused("", f"is a link to {link.path}: name that instead")]
        return self.node(group[name], depth + 1)

    def node(self, node: h5py.HLObject, depth: int) -> list[Variable]:
        # A few objects that refer to each other would otherwise unfold without end.
        if hash(node.id) in self.seen:
            self.repeats += 1
        self.seen.add(hash(node.id))
        if depth > MAX_DEPTH or self.repeats > _MAX_REPEATS:
            raise TooLargeError(f"it is nested over {MAX_DEPTH} levels deep, or refers to itself")
        if isinstance(node, h5py.Group):
            if "MATLAB_sparse" in node.attrs:
                return [Variable.refused("", "is sparse: save full() of it")]
            separator = "." if self._is_matlab(node) else "/"
            return [
                variable.within(separator + name)
                for name in _names(node)
                for variable in self.member(node, name, depth)
            ]
        return self._dataset(node, depth) if isinstance(node, h5py.Dataset) else []

    def _dataset(self, dataset: h5py.Dataset, depth: int) -> list[Variable]:
        if problem := _problem(dataset):
            return [Variable.refused("", problem)]
        kind = dataset.attrs.get("MATLAB_class", b"")
        kind = kind.decode() if isinstance(kind, bytes) else kind
        if dataset.shape is None or dataset.attrs.get("MATLAB_empty"):
            return [numeric("", (0, 0), np.dtype(float), lambda: np.zeros((0, 0)))]
        if "MATLAB_object_decode" in dataset.attrs and kind != "char":
            return [Variable.refused("", f"is a MATLAB {kind}: save a plain array")]
        if kind == "char":
            return [labels("", (), lambda: np.array("".join(map(chr, dataset[()].ravel()))))]
        if h5py.check_string_dtype(dataset.dtype):
            return [labels("", dataset.shape, lambda: np.array(dataset.asstr()[()], dtype=str))]
        reverse = self._is_matlab(dataset)
        shape = dataset.shape[::-1] if reverse else dataset.shape
        if h5py.check_ref_dtype(dataset.dtype) is h5py.Reference:
            cells = [self.node(self.file[cell], depth + 1) for cell in np.ravel(dataset[()])]
            return cell_array(cells, dataset.shape[::-1], "{}", self.scratch)
        # An open dataset costs kilobytes, and a cell array may have a hundred thousand.
        reference = dataset.ref

        def load() -> NDArray[Any]:
            values = _copy(self.file[reference], self.scratch)
            return values.T if reverse else values

        return [numeric("", shape, dataset.dtype, load)]

    def _is_matlab(self, node: h5py.HLObject) -> bool:
        return self.matlab or "MATLAB_class" in node.attrs


def _names(group: h5py.Group) -> list[str]:
    return sorted(set(group) - {"#refs#", "#subsystem#"}, key=natural_order)


def _problem(dataset: h5py.Dataset) -> str | None:
    """Why the dataset must not be read; None if it may be."""
    if dataset.is_virtual or dataset.external:
        return _ELSEWHERE
    declared = prod(dataset.shape or ()) * dataset.dtype.itemsize
    stored = min(dataset.id.get_storage_size(), dataset.file.id.get_filesize())
    if declared > max(PIECE_BYTES, _MAX_COMPRESSION * stored):
        return (
            f"declares {show_shape(dataset.shape)} values, {declared / 1e9:,.2f} GB, and stores "
            f"{stored:,} bytes: its values were never written, or the file is damaged"
        )
    return None


def _copy(dataset: h5py.Dataset, scratch: Scratch) -> NDArray[Any]:
    """Unpack in the file's own order, so that each chunk is read once, wherever samples lie."""
    values = scratch.array(dataset.shape, dataset.dtype)
    piece = list(dataset.chunks or [1] * dataset.ndim)
    for axis in reversed(range(dataset.ndim)):
        room = max(1, PIECE_BYTES // (prod(piece) * dataset.dtype.itemsize))
        piece[axis] = max(1, min(dataset.shape[axis], piece[axis] * room))
    spans = (
        [slice(start, start + step) for start in range(0, size, step)]
        for size, step in zip(dataset.shape, piece, strict=True)
    )
    for place in product(*spans):
        values[place] = dataset[place]
    return values


def _is_mat_7_3(path: Path, start: bytes) -> bool:
    return start.startswith(b"MATLAB 7.3") or (start.startswith(b"MATLAB") and h5py.is_hdf5(path))


def _is_hdf5(path: Path, start: bytes) -> bool:
    """The signature may also follow a block of the user's own."""
    return h5py.is_hdf5(path)


MAT_7_3 = FileFormat("MAT v7.3", (".mat",), read_hdf5, signature=b"MATLAB", test=_is_mat_7_3)
HDF5 = FileFormat(
    "HDF5", (".h5", ".hdf5", ".hdf"), read_hdf5, signature=b"\x89HDF\r\n", test=_is_hdf5
)
