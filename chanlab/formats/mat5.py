"""MAT v5, which MATLAB's `save` writes by default (as -v6 and -v7).

SciPy reads a variable only whole and into memory. This maps it instead. A file is a header and a
row of elements, each a type, a length and a payload; an array is an element made of elements.
"""

import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chanlab.errors import InputError, TooLargeError
from chanlab.formats.file_format import FileFormat
from chanlab.formats.variable import (
    MAX_DEPTH,
    PIECE_BYTES,
    Parts,
    Scratch,
    Variable,
    cell_array,
    labels,
)

Bytes = NDArray[np.uint8]
Element = tuple[int, Bytes]  # the type, and the payload

_HEADER_BYTES = 128
# The types of elements.
_COMPRESSED = 15
_ELEMENT_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8"}
_ELEMENT_TYPES |= {12: "i8", 13: "u8", 16: "u1", 17: "u2", 18: "u4"}
# The classes of arrays.
_CELL = 1
_STRUCT = 2
_CHAR = 4
_SPARSE = 5
_OPAQUE = 17
_NUMBER_CLASSES = dict(enumerate(["f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"], 6))
_COMPLEX_FLAG = 0x800


def read_mat5(path: Path, scratch: Scratch, resources: ExitStack) -> list[Variable]:
    """Every array in the file. Those in structs and cells are named as in MATLAB: `s.H`, `c{2}`."""
    content = np.asarray(np.memmap(path, mode="r"))
    parser = _Parser("<" if content[126:128].tobytes() == b"IM" else ">", scratch)
    variables = []
    for kind, payload in parser.elements(content[_HEADER_BYTES:]):
        if kind == _COMPRESSED:
            _, payload = next(parser.elements(scratch.spool(_inflate(payload))))
        name, found = parser.array(payload, 0)
        if name:  # MATLAB keeps the insides of objects in an array without one
            variables += [variable.within(name) for variable in found]
    return variables


@dataclass(frozen=True)
class _Parser:
    byte_order: str
    scratch: Scratch

    def elements(self, content: Bytes) -> Iterator[Element]:
        """The elements that follow each other in `content`."""
        position = 0
        while position < len(content):
            tag = _cut(content, position, 8)
            kind, size = tag.view(self.byte_order + "u4").tolist()
            if kind >> 16:  # up to four bytes share their tag's space
                yield kind & 0xFFFF, tag[4 : 4 + (kind >> 16)]
                position += 8
            else:
                yield kind, _cut(content, position + 8, size)
                padding = 0 if kind == _COMPRESSED else -size % 8
                position += 8 + size + padding

    def numbers(self, element: Element) -> NDArray[Any]:
        kind, payload = element
        return payload.view(self.byte_order + _ELEMENT_TYPES[kind])

    def array(self, payload: Bytes, depth: int) -> tuple[str, list[Variable]]:
        """An array's name, and the variables in it, named relative to it."""
        if depth > MAX_DEPTH:
            raise TooLargeError(f"it is nested over {MAX_DEPTH} levels deep")
        if not len(payload):
            return "", [Variable("", (0, 0), np.dtype(float), lambda: Parts(np.zeros((0, 0))))]
        elements = self.elements(payload)
        flags = int(self.numbers(next(elements))[0])
        kind = flags & 0xFF
        shape = () if kind == _OPAQUE else tuple(self.numbers(next(elements)).tolist())
        name = _text(next(elements)[1])
        if kind in _NUMBER_CLASSES:
            count = 2 if flags & _COMPLEX_FLAG else 1
            parts = [self.numbers(next(elements)).reshape(shape, order="F") for _ in range(count)]
            dtype = np.result_type(_NUMBER_CLASSES[kind], np.complex64 if count == 2 else bool)
            return name, [Variable("", shape, dtype, lambda: Parts(*parts))]
        if kind == _CELL:
            cells = [self.array(cell, depth + 1)[1] for _, cell in elements]
            return name, cell_array(cells, shape, "{}", self.scratch)
        if kind == _STRUCT:
            return name, self._struct(elements, shape, depth)
        if kind == _CHAR:
            codes = self.numbers(next(elements))
            return name, [labels("", (), lambda: np.array("".join(map(chr, codes))))]
        what = "sparse: save full() of it" if kind == _SPARSE else "an object: save a plain array"
        return name, [Variable.refused("", f"is {what}")]

    def _struct(
        self, elements: Iterator[Element], shape: tuple[int, ...], depth: int
    ) -> list[Variable]:
        width = int(self.numbers(next(elements))[0])
        names = next(elements)[1]
        if not len(names):
            return []
        fields = [_text(name) for name in names.reshape(-1, width)]
        records = [
            [
                variable.within(f".{field}")
                for field in fields
                for variable in self.array(next(elements)[1], depth + 1)[1]
            ]
            for _ in range(prod(shape))
        ]
        return records[0] if len(records) == 1 else cell_array(records, shape, "()", self.scratch)


def _cut(content: Bytes, start: int, size: int) -> Bytes:
    if start + size > len(content):
        raise InputError(f"it is cut short: {start + size - len(content):,} bytes are missing")
    return content[start : start + size]


def _text(content: Bytes) -> str:
    return content.tobytes().partition(b"\0")[0].decode(errors="replace")


def _inflate(content: Bytes) -> Iterator[bytes]:
    stream = zlib.decompressobj()
    for start in range(0, len(content), PIECE_BYTES):
        pending = content[start : start + PIECE_BYTES].tobytes()
        while pending and not stream.eof:
            yield stream.decompress(pending, PIECE_BYTES)
            pending = stream.unconsumed_tail
    yield stream.flush()
    if not stream.eof:
        raise InputError("it is cut short inside a compressed variable")


def _is_mat5(path: Path, start: bytes) -> bool:
    """The header ends in the version, 0x0100, and the letters MI, in the writer's byte order."""
    return start[124:] in (b"\x00\x01IM", b"\x01\x00MI")


MAT_5 = FileFormat("MAT v5", (".mat",), read_mat5, signature=b"MATLAB", test=_is_mat5)
