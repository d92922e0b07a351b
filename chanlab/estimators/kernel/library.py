"""The shared library, and the types of `c/chanlab.h` for ctypes."""

import ctypes
import logging
import zlib
from ctypes import POINTER, c_double, c_int, c_size_t, c_ulong, c_void_p
from functools import cache
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path

SOURCE = Path(__file__).parent / "c"

log = logging.getLogger(__name__)


class CModel(ctypes.Structure):
    """`ChanlabModel`: a family, its settings and its weights."""

    _fields_ = (
        ("family", c_int),
        ("guard", c_int),
        ("average_in_time", c_int),
        ("width", c_int),
        ("stages", c_int),
        ("bins", c_int),
        ("profiles", c_int),
        ("longest_part", c_int),
        ("weight_count", c_int),
        ("weights", c_void_p),
    )


class CLayout(ctypes.Structure):
    """`ChanlabLayout`: an allocation."""

    _fields_ = (
        ("subcarriers", c_int),
        ("symbols", c_int),
        ("antennas", c_int),
        ("pilot_symbol_count", c_int),
        ("pilot_symbols", POINTER(c_int)),
        ("pilot_count", c_int),
        ("pilot_subcarriers", POINTER(c_int)),
        ("precoder_edge_count", c_int),
        ("precoder_edges", POINTER(c_int)),
        ("cyclic_prefix", c_double),
        ("descrambled", c_int),
    )


def open_library(path: Path) -> ctypes.CDLL:
    """Load a build of the kernel. Each call into it releases Python's global lock.

    Raises:
        OSError: The file is missing, or is no shared library.
        AttributeError: It lacks one of the kernel's functions.
    """
    library = ctypes.CDLL(str(path))
    library.chanlab_source_checksum.restype = c_ulong
    library.chanlab_plan_bytes.restype = c_size_t
    library.chanlab_plan_bytes.argtypes = (c_void_p, c_void_p)
    library.chanlab_plan.argtypes = (c_void_p, c_void_p, c_void_p, c_size_t, c_void_p)
    library.chanlab_scratch_bytes.restype = c_size_t
    library.chanlab_scratch_bytes.argtypes = (c_void_p,)
    arrays = (c_void_p,) * 6
    library.chanlab_estimate_slots.argtypes = (c_void_p, c_void_p, c_size_t, *arrays, c_size_t)
    return library


@cache
def installed_library() -> ctypes.CDLL | None:
    """The kernel that the installation built.

    It is None, with one line in the log, if there is none or if the source has changed since.
    """
    try:
        library = open_library(SOURCE / f"libchanlab{EXTENSION_SUFFIXES[0]}")
    except (OSError, AttributeError):
        problem = "was not built"
    else:
        if library.chanlab_source_checksum() == _source_checksum():
            return library
        problem = "is older than its source"
    log.warning(
        "The C kernel %s, so delaynet runs in PyTorch and fir in NumPy, many times slower: "
        "install chanlab again with a C compiler.",
        problem,
    )
    return None


def _source_checksum() -> int:
    """As setup.py computes it."""
    files = sorted(SOURCE.rglob("*.[ch]"), key=Path.as_posix)
    return zlib.crc32(b"".join(file.read_bytes() for file in files))
