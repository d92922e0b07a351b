"""Observations from a file, and the estimate to one."""

import tempfile
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from scipy.io import savemat

from chanlab.errors import InputError
from chanlab.formats.files import open_file
from chanlab.formats.variable import Scratch
from chanlab.platform.files import replacing
from chanlab.radio.arrays import Complex, from_parts
from chanlab.radio.observation import Estimate

SUFFIXES = (".npy", ".mat")


def check_target(source: Path, target: Path) -> None:
    if target.suffix.lower() not in SUFFIXES:
        raise InputError(f"--out {target}: the name must end in {' or '.join(SUFFIXES)}")
    if target.exists() and source.exists() and target.samefile(source):
        raise InputError(f"--out {target} is the input file: choose another name")


def read_values(path: Path, variable: str | None) -> Complex:
    """From any format that `data import` reads, with the axes as the writing tool shows them."""
    with tempfile.TemporaryDirectory() as scratch, ExitStack() as resources:
        found = open_file(path, Scratch(Path(scratch)), resources).pick(variable)
        return from_parts(found.load().joined(found.dtype))


def write_estimate(path: Path, estimate: Estimate) -> None:
    """A .npy file holds the channel; a .mat file also `error_var` and `noise_var`."""
    with replacing(path) as file:
        if path.suffix.lower() == ".mat":
            names = ("channel", "error_var", "noise_var")
            savemat(file, {name: getattr(estimate, name) for name in names})
        else:
            np.save(file, estimate.channel)
