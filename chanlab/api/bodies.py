"""Request and reply bodies: .npy, or JSON with a last axis of (real, imaginary)."""

import io
import json
import threading
from functools import lru_cache
from math import prod
from typing import Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from chanlab.errors import InputError, TooLargeError
from chanlab.radio.arrays import Complex, from_parts

NPY = "application/x-npy"
JSON = "application/json"
MAX_REQUEST_BYTES = 64 * 2**20
MAX_REPLY_BYTES = 256 * 2**20
_LONGEST_HEADER = 10_012  # the most that NumPy reads
_MOST_AXES = 8  # more than any observation has
_BYTES_PER_VALUE = {NPY: 8, JSON: 48}  # of a reply; in JSON, two numbers as text
# NumPy reads a header with ast.parse, which is not thread-safe before Python 3.11.8.
_PARSING = threading.Lock()


def media_type(body: bytes, declared: str) -> str:
    """The body's own marks decide, since curl calls everything a form unless it is told."""
    if body.startswith(npy.MAGIC_PREFIX) or declared.lower().startswith(NPY):
        return NPY
    return JSON


def read_values(body: bytes, media: str) -> Complex:
    """A body's complex values. Raises InputError if it holds none, or TooLargeError."""
    return from_parts(read_npy(body) if media == NPY else _read_json(body))


def read_npy(body: bytes) -> NDArray[Any]:
    """A view of the body: nothing is allocated on the header's word."""
    # After the magic string and the version comes the header's length, in two bytes or four.
    version = body[len(npy.MAGIC_PREFIX) : npy.MAGIC_LEN]
    length_end = npy.MAGIC_LEN + (2 if version == b"\x01\x00" else 4)
    start = length_end + int.from_bytes(body[npy.MAGIC_LEN : length_end], "little")
    shape, fortran_order, dtype = _read_header(body[: min(start, _LONGEST_HEADER)])
    if dtype.kind not in "cfiu":
        raise InputError(f"the array holds {dtype.name}; expected complex numbers")
    declared = prod(shape) * dtype.itemsize
    present = len(body) - start
    if declared > MAX_REQUEST_BYTES:
        raise TooLargeError(f"an array of shape {shape} is past the limit of 64 MiB a request")
    if declared != present or min(shape, default=0) < 1 or len(shape) > _MOST_AXES:
        raise InputError(f"the header's shape {shape} does not describe {present} bytes of values")
    values = np.frombuffer(body, dtype, offset=start)
    return values.reshape(tuple(map(int, shape)), order="F" if fortran_order else "C")


def write_npy(values: Complex) -> bytes:
    """The content of a .npy file."""
    return bytes(npy_view(values))


def npy_view(values: Complex) -> memoryview:
    """As `write_npy`. NumPy copies without Python's lock, so other requests go on meanwhile."""
    header = np.frombuffer(_write_header(values.shape, values.dtype.str), np.uint8)
    return np.concatenate([header, np.ravel(values).view(np.uint8)]).data


# A client sends the same shape again and again, and NumPy takes long over a header.
@lru_cache(maxsize=64)
def _read_header(header: bytes) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    stream = io.BytesIO(header)
    try:
        first_version = npy.read_magic(stream) == (1, 0)
        read = npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0
        with _PARSING:
            return read(stream)
    except Exception:  # NumPy's parser lets Python's own syntax and recursion errors through
        raise InputError("the body is not a .npy file: write it with numpy.save") from None


@lru_cache(maxsize=64)
def _write_header(shape: tuple[int, ...], descr: str) -> bytes:
    stream = io.BytesIO()
    npy.write_array_header_1_0(stream, {"descr": descr, "fortran_order": False, "shape": shape})
    return stream.getvalue()


def check_reply_size(shape: tuple[int, ...], media: str) -> None:
    """Raises TooLargeError if a channel of this shape is too much for one reply."""
    if prod(shape) * _BYTES_PER_VALUE[media] > MAX_REPLY_BYTES:
        raise TooLargeError(
            f"an estimate of shape {shape} is past the limit of 256 MiB a reply: send a smaller "
            "batch"
        )


def _read_json(body: bytes) -> NDArray[Any]:
    try:
        content = json.loads(body)
    except (ValueError, RecursionError) as error:
        raise InputError(f"the body is neither a .npy file nor JSON: {error}") from None
    if isinstance(content, dict):
        if list(content) != ["observation"]:
            raise InputError(
                f"the JSON object must have the one key 'observation', not {list(content)!a:.80};"
                " noise_var and the other options go in the query"
            )
        content = content["observation"]
    try:
        # Through objects first: one long string among the numbers would else size every element.
        cells = np.array(content, dtype=object)
        if {type(cell) for cell in cells.ravel()} <= {int, float}:
            return cells.astype(np.float64)
    except (ValueError, OverflowError):
        pass
    raise InputError(
        "the observation must be nested lists of numbers, of equal length at each level"
    )
