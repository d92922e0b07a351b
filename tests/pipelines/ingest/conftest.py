import json
from contextlib import ExitStack

import h5py
import numpy as np
import pytest
import scipy.io
from typer.testing import CliRunner

from chanlab.cli.app import app
from chanlab.formats.files import open_file
from chanlab.formats.variable import Scratch
from chanlab.pipelines.ingest import ImportOptions, import_dataset
from chanlab.platform.datasets import Datasets
from chanlab.radio.arrays import white_noise


def write_mat73(path, variables):
    """As MATLAB does: a text header, reversed axes, (real, imag) records, cells by reference."""

    def put(group, name, value):
        if isinstance(value, dict):
            node, kind = group.create_group(name), "struct"
            for key, member in value.items():
                put(node, key, member)
        elif value.dtype == object:
            refs = group.file.require_group("#refs#")
            cells = [put(refs, str(len(refs)), cell).ref for cell in value.T.ravel()]
            cells = np.array(cells, h5py.ref_dtype).reshape(value.T.shape)
            node, kind = group.create_dataset(name, data=cells), "cell"
        else:
            stored = np.ascontiguousarray(value.T)
            if np.iscomplexobj(value):
                stored = stored.astype(complex).view([("real", "f8"), ("imag", "f8")])
            node, kind = group.create_dataset(name, data=stored, compression="gzip"), "double"
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            put(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def write_hdf5(path, variables):
    with h5py.File(path, "w") as file:
        for name, value in variables.items():
            file[name] = value


WRITERS = {
    "v5.mat": lambda path, variables: scipy.io.savemat(path, variables),
    "v7.mat": lambda path, variables: scipy.io.savemat(path, variables, do_compression=True),
    "v73.mat": write_mat73,
    "a.h5": write_hdf5,
    "a.npy": lambda path, variables: np.save(path, *variables.values()),
    "a.npz": lambda path, variables: np.savez_compressed(path, **variables),
}


@pytest.fixture
def save(tmp_path):
    """save("v73.mat", H=array) writes a file of that kind."""

    def save(kind, **variables):
        WRITERS[kind](tmp_path / kind, variables)
        return tmp_path / kind

    return save


@pytest.fixture
def opened(tmp_path):
    with ExitStack() as resources:
        yield lambda path: open_file(path, Scratch(tmp_path), resources)


@pytest.fixture
def imported(workspace):
    def imported(path, axes, name="own", **options):
        return import_dataset(workspace, path, ImportOptions(name=name, axes=axes, **options))

    return imported


@pytest.fixture
def stored(workspace):
    """All the channels of a version."""
    return lambda version: Datasets(workspace).open(version)[np.arange(version.shape[0])]


@pytest.fixture
def smooth():
    """Three-path channels, [sample, symbol, subcarrier]."""

    def smooth(count, symbols=14, subcarriers=48, seed=0):
        rng = np.random.default_rng(seed)
        gain = rng.normal(size=(count, 3)) + 1j * rng.normal(size=(count, 3))
        delay, doppler = rng.uniform(0, 0.02, (count, 3, 1)), rng.normal(0, 0.003, (count, 3, 1))
        in_time = np.exp(2j * np.pi * doppler * np.arange(symbols))
        in_frequency = np.exp(-2j * np.pi * delay * np.arange(subcarriers))
        return np.einsum("np,npl,npk->nlk", gain, in_time, in_frequency) / 6**0.5

    return smooth


@pytest.fixture
def chanlab(workspace):
    """Run a command in this process; with --json, return what it printed."""

    def run(*arguments):
        result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
        assert result.exit_code == 0, result.output
        return json.loads(result.stdout) if "--json" in arguments else result.output

    return run


@pytest.fixture
def multipath():
    """Twelve paths of 200 ns at 30 kHz, of unit power: [sample, antenna, subcarrier]."""

    def multipath(count, antennas=1, subcarriers=64, delay_s=200e-9, seed=0):
        rng = np.random.default_rng(seed)
        delays = rng.exponential(delay_s, (count, 12, 1))
        steering = np.exp(-2j * np.pi * delays * 30e3 * np.arange(subcarriers))
        channels = white_noise(rng, (count, antennas, 12)) @ steering
        return channels / np.sqrt(np.mean(np.abs(channels) ** 2, axis=(1, 2), keepdims=True))

    return multipath
