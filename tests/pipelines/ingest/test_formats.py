import pickle
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io

from chanlab.errors import ChanlabError, InputError, NotFoundError
from chanlab.formats import hdf5, variable
from chanlab.platform import shards
from chanlab.platform.datasets import Datasets

KINDS = ["v5.mat", "v7.mat", "v73.mat", "a.h5", "a.npy", "a.npz"]
# H[k, l] = k + jl. The grid is square, so only the values can show a swap of its axes.
H = np.add.outer(np.arange(14), 1j * np.arange(14))[..., None].repeat(3, axis=2)


def values(variable):
    return variable.load().joined(variable.dtype)


def cells(arrays, shape):
    holder = np.empty(len(arrays), object)
    holder[:] = [np.asarray(array) for array in arrays]
    return holder.reshape(shape)


def test_every_format_gives_the_same_digest_and_the_same_values(save, imported, chanlab, tmp_path):
    versions = [imported(save(kind, H=H), "subcarrier,symbol,sample") for kind in KINDS]
    single = np.asfortranarray(H.astype(">c8"))
    versions.append(imported(save("a.npy", H=single), "subcarrier,symbol,sample"))

    assert {(version.digest, version.version) for version in versions} == {(versions[0].digest, 1)}
    assert versions[0].shape == (3, 1, 1, 14, 14)
    chanlab("data", "export", "own", "--out", tmp_path / "out.npy")
    exported = np.load(tmp_path / "out.npy")
    assert exported[2, 0, 0, 5, 9] == 9 + 5j
    assert np.array_equal(exported[:, 0, 0], H.T)
    assert exported.dtype == H.dtype


def test_double_precision_comes_back_exactly(
    save, imported, smooth, chanlab, tmp_path, monkeypatch
):
    monkeypatch.setattr(shards, "_SHARD_VALUES", 2000)
    channels = smooth(9) * 1e-9
    channels[:2], channels[4, 3, 2] = 0, np.nan
    imported(save("v73.mat", H=channels), "sample,symbol,subcarrier")
    chanlab("data", "export", "own@1", "--out", tmp_path / "out.npy")
    np.testing.assert_array_equal(np.load(tmp_path / "out.npy")[:, 0, 0], channels)


@pytest.mark.parametrize("kind", ["v5.mat", "a.h5", "a.npy"])
def test_a_folder_with_a_file_per_sample(kind, save, opened, smooth, tmp_path):
    channels, folder = smooth(11), tmp_path / "captures"
    folder.mkdir()
    (folder / "README.txt").write_text("Taken on the roof")
    (folder / ".DS_Store").write_bytes(b"\0")
    for number, channel in enumerate(channels):
        save(kind, H=channel).rename(folder / f"capture{number}-{kind}")
    found = opened(folder).pick(None)
    assert np.array_equal(values(found), channels)
    assert "README.txt" in found.notes[0]

    save(kind, H=channels[0, :12]).rename(folder / f"capture11-{kind}")
    with pytest.raises(InputError, match=r"capture0.* is 14 x 48 and capture11.* is 12 x 48"):
        opened(folder).pick(None)


@pytest.mark.parametrize("kind", KINDS)
def test_arrays_larger_than_one_piece(kind, save, opened, smooth, monkeypatch):
    monkeypatch.setattr(variable, "PIECE_BYTES", 1000)
    monkeypatch.setattr(hdf5, "PIECE_BYTES", 1000)
    channels = smooth(9)
    assert np.array_equal(values(opened(save(kind, H=channels)).pick(None)), channels)


@pytest.mark.parametrize("kind", ["v7.mat", "v73.mat"])
def test_nested_structs_and_cells(kind, save, opened, smooth):
    channels = smooth(6)
    channels[1] = channels[1].real
    arrays = [channel if channel.imag.any() else channel.real for channel in channels]
    packets = np.array([[{"csi": channel}] for channel in arrays])
    file = opened(save(kind, run={"grid": cells(arrays, (2, 3)), "deep": {"packets": packets}}))

    assert np.array_equal(values(file.pick("run.grid")), channels.reshape(2, 3, 14, 48))
    assert np.array_equal(values(file.pick("run.deep.packets.csi")), channels)
    assert np.array_equal(values(file.pick("run.grid{2}")), channels[3])  # counted down columns


def test_a_struct_array(save, opened, smooth):
    channels = smooth(3)
    records = np.array([(h, n) for n, h in enumerate(channels)], [("H", object), ("n", object)])
    assert np.array_equal(values(opened(save("v5.mat", s=records)).pick("s.H")), channels)


@pytest.mark.parametrize("kind", ["v5.mat", "v73.mat"])
def test_cells_of_unequal_shape_are_refused(kind, save, opened):
    file = opened(save(kind, c=cells([H[..., 0], H[..., 0], H[:12, :, 0]], (1, 3))))
    with pytest.raises(InputError, match=r"\{1\} is 14 x 14 and \{3\} is 12 x 14"):
        file.pick("c")


def test_files_written_by_matlab_itself_read_as_scipy_reads_them(opened):
    folder = Path(scipy.io.matlab.__file__).parent / "tests" / "data"
    kinds = ("complex", "3dmatrix", "double", "matrix", "minus")
    paths = [path for kind in kinds for path in folder.glob(f"test{kind}_[67]*.mat")]
    if not paths:
        pytest.skip("this SciPy came without its test files")
    for path in paths:  # both byte orders, packed integers, with and without compression
        (found,) = opened(path).listed
        assert np.array_equal(values(found), scipy.io.loadmat(path)[found.name]), path
    assert opened(folder / "testhdf5_7.4_GLNX86.mat").pick(None).shape == (1, 9)


def test_a_pattern_stacks_hdf5_groups_in_natural_order(save, opened, smooth):
    channels = smooth(11)
    file = opened(save("a.h5", **{f"drop{n}/h": h for n, h in enumerate(channels)}))
    assert np.array_equal(values(file.pick("drop*/h")), channels)


def test_the_variable_is_never_guessed(save, opened):
    file = opened(save("a.npz", channel=H, noisy=H))
    with pytest.raises(InputError, match=r"--var: channel \(14 x 14 x 3\), noisy"):
        file.pick(None)
    with pytest.raises(NotFoundError, match="did you mean 'channel'"):
        file.pick("chanel")


@pytest.mark.parametrize("kind", KINDS)
def test_a_file_cut_short_is_refused(kind, save, imported, smooth, workspace):
    path = save(kind, H=smooth(4))
    whole = path.read_bytes()
    for length in (0, 7, 140, len(whole) // 2, len(whole) - 9):
        path.write_bytes(whole[:length])
        with pytest.raises(InputError, match=r"cut short|damaged|empty"):
            imported(path, "sample,symbol,subcarrier")
    assert Datasets(workspace).versions() == []


@pytest.mark.parametrize("kind", ["v5.mat", "v7.mat", "a.npy", "a.npz"])
def test_damaged_bytes_give_a_message_or_values(kind, save, opened):
    path = save(kind, H=H[:2, :2])
    whole, rng, refused = path.read_bytes(), np.random.default_rng(0), 0
    for _ in range(60):
        damaged = bytearray(whole)
        damaged[rng.integers(len(whole))] = rng.integers(256)
        path.write_bytes(damaged)
        try:
            opened(path).pick(None).load()
        except ChanlabError:
            refused += 1
    assert refused > 2


def test_pickles_are_refused_unread(tmp_path, opened):
    class Touch:
        def __reduce__(self):
            return Path.touch, (tmp_path / "ran",)

    (tmp_path / "renamed.npy").write_bytes(pickle.dumps(Touch()))
    np.save(tmp_path / "objects.npy", np.array([Touch()]))
    np.savez(tmp_path / "objects.npz", H=np.array([Touch()]))
    for name in ("renamed.npy", "objects.npy", "objects.npz"):
        with pytest.raises(InputError, match="pickle"):
            opened(tmp_path / name).pick(None)
    assert not (tmp_path / "ran").exists()


def test_hdf5_that_is_absurd_or_reaches_outside_is_refused(tmp_path, save, opened):
    other = str(save("a.h5", H=H))
    with h5py.File(tmp_path / "odd.h5", "w") as file:
        file.create_dataset("huge", (10**12, 14, 72), "c8", chunks=(1, 14, 72))[0] = 1
        file["link"] = h5py.ExternalLink(other, "H")
        file["soft"] = h5py.SoftLink("/link")
        file.create_dataset("raw", (4, 4), "f4", external=[(other, 0, 64)])
        layout = h5py.VirtualLayout(H.shape, H.dtype)
        layout[:] = h5py.VirtualSource(other, "H", H.shape)
        file.create_virtual_dataset("virtual", layout)
    file = opened(tmp_path / "odd.h5")
    problems = dict.fromkeys(["link", "raw", "virtual"], "links to another file")
    for name, problem in (problems | {"huge": "declares 1000000000000 x", "soft": "link"}).items():
        with pytest.raises(InputError, match=problem):
            file.pick(name)


def test_hdf5_that_contains_itself_is_refused(tmp_path, opened):
    with h5py.File(tmp_path / "loop.h5", "w") as file:
        file["a"] = file["b"] = file["/"]
    with pytest.raises(InputError, match="refers to itself"):
        opened(tmp_path / "loop.h5")
