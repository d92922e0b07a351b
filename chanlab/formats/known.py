"""Which file formats there are, and which of them a file has."""

import zipfile
from pathlib import Path

from chanlab.errors import InputError
from chanlab.formats import hdf5, mat5, numpy_files, raw, text
from chanlab.formats.file_format import START_BYTES, FileFormat

# One line for each format. The first that recognises a file reads it, and CSV takes what is left.
BINARY_FORMATS = (
    numpy_files.NPY,
    numpy_files.NPZ,
    mat5.MAT_5,
    hdf5.MAT_7_3,
    hdf5.HDF5,
)

_BINARY_SUFFIXES = [suffix for each in BINARY_FORMATS for suffix in each.suffixes]
SUFFIXES = tuple(dict.fromkeys([*_BINARY_SUFFIXES, *text.CSV.suffixes]))
_PICKLE_STARTS = tuple(bytes([0x80, protocol]) for protocol in range(2, 6))


def format_of(path: Path, raw_type: str | None) -> FileFormat:
    """The format of a file.

    Args:
        path: The file.
        raw_type: One of `raw.RAW_TYPES`. It holds unless the file surely has another format.

    Raises:
        InputError: If the file is empty, is a pickle, or has no known format.
    """
    if path.exists() and not path.is_file():
        raise InputError("it is not a regular file")
    with path.open("rb") as file:
        start = file.read(START_BYTES)
    if not start:
        raise InputError("it is empty")
    if raw_type and not _surely_has_a_header(path, start):
        return raw.raw_format(raw_type)
    for each in BINARY_FORMATS:
        if each.recognises(path, start):
            return each
    suffix = path.suffix.lower()
    if start.startswith(_PICKLE_STARTS) or suffix in (".pkl", ".pickle"):
        raise InputError(f"it is {numpy_files.PICKLE}")
    if text.CSV.recognises(path, start) and suffix not in _BINARY_SUFFIXES:
        return text.CSV
    names = ", ".join(each.name for each in BINARY_FORMATS)
    raise InputError(
        f"it is not {names} or CSV, or its start is damaged; for raw I/Q values, import it with "
        "--raw complex64 or --raw int16"
    )


def _surely_has_a_header(path: Path, start: bytes) -> bool:
    is_archive = start.startswith(b"PK") and zipfile.is_zipfile(path)
    return is_archive or any(each.has_signature(start) for each in BINARY_FORMATS)
