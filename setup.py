"""Builds the C kernel. Everything else about the package is in pyproject.toml."""

import zlib
from pathlib import Path

from setuptools import Extension, setup

SOURCE = Path("chanlab/estimators/kernel/c")
FILES = sorted(SOURCE.rglob("*.[ch]"), key=Path.as_posix)
CHECKSUM = zlib.crc32(b"".join(file.read_bytes() for file in FILES))

# A plain shared library for ctypes, which needs no header of Python's.
library = Extension(
    "chanlab.estimators.kernel.c.libchanlab",
    sources=[file.as_posix() for file in FILES if file.suffix == ".c"],
    depends=[file.as_posix() for file in FILES],
    define_macros=[("SOURCE_CHECKSUM", f"{CHECKSUM}ul")],
    # These undo Python's own flags, which turn assertions off and slow loops down.
    undef_macros=["NDEBUG"],
    extra_compile_args=["-std=c11", "-O2", "-fno-wrapv", "-fstrict-overflow", "-g0"],
    libraries=["m"],
    optional=True,  # with no compiler the installation goes on, and PyTorch and NumPy serve
)

setup(ext_modules=[library])
