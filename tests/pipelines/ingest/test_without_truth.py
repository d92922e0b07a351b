import json

import numpy as np
import pytest

from chanlab.errors import InputError
from chanlab.platform.datasets import Datasets
from chanlab.radio.arrays import white_noise
from chanlab.radio.dmrs import DmrsSettings, dmrs_grid
from chanlab.radio.impairments import Impairments

AXES = "sample,antenna,symbol,subcarrier"
NOISE_VAR = 0.1


@pytest.fixture
def grids(multipath):
    """Still channels, [sample, antenna, symbol, subcarrier], and noise for them."""
    channels = multipath(30, 2, 72)[:, :, None].repeat(14, axis=2)
    return channels, NOISE_VAR**0.5 * white_noise(np.random.default_rng(1), channels.shape)


@pytest.fixture
def training(workspace):
    return lambda version: Datasets(workspace).open(version).split(version.scenario, "train")


def test_noisy_values_get_a_noise_variance_each(multipath, save, imported, training, stored):
    noise_var = np.geomspace(1e-9, 3e-7, 40)
    noise = white_noise(np.random.default_rng(1), (40, 4, 128))
    values = 1e-3 * multipath(40, 4, 128) + noise_var[:, None, None] ** 0.5 * noise
    path = save("a.npz", ls=values, n=noise_var)
    options = {"var": "ls", "noisy": True, "scs_khz": 30}
    for given, tolerance in ((None, 0.25), ("n", 0)):
        version = imported(path, "sample,antenna,subcarrier", noise_var=given, **options)
        capture = training(version).capture
        np.testing.assert_allclose(capture.noise_var, noise_var, rtol=tolerance)
        assert (capture.estimated == (given is None)).all()
        assert version.quality["warnings"] == []
        assert version.scenario.snr_db == pytest.approx([17.6], abs=0.5)
    assert not version.scenario.has_truth
    assert np.array_equal(stored(version)[:, 0, :, 0], values)
    wrong = imported(path, "sample,antenna,subcarrier", noise_var="1e-5", **options)
    assert "the given noise variance is +" in wrong.quality["warnings"][0]


def test_only_data_without_truth_has_the_newer_format(grids, save, imported, workspace):
    path = save("a.npy", H=sum(grids))
    for noisy, number in ((False, 1), (True, 2)):
        version = imported(path, AXES, noisy=noisy)
        folder = Datasets(workspace).open(version).folder
        assert json.loads((folder / "dataset.json").read_text())["format"] == number
        assert bool(list(folder.glob("channel-*"))) != noisy
        assert ("noisy" in version.summary()["scenario"]["channel"]) == noisy


def test_every_form_of_one_capture_gives_its_ls_values(grids, save, imported, stored, chanlab):
    channels, noise = grids
    settings = DmrsSettings(config_type=1, n_id=7)
    sent = dmrs_grid(settings, 1, 72, 30)[0, 0]
    received = channels * sent + noise
    pilots = sent != 0
    ls = np.where(pilots, received * sent.conj(), 0)
    path = save("a.npz", y=received, x=sent, ls=ls)
    for way in (
        {"received": "y", "sent": "x"},
        {"received": "y", "dmrs": settings},
        {"var": "ls", "noisy": True},
        {"ls": "ls", "noisy": True},
    ):
        version = imported(path, AXES, scs_khz=30, **way)
        assert np.array_equal(version.scenario.layout().pilot_mask[1], pilots)
        np.testing.assert_allclose(stored(version)[:, 0], ls, atol=1e-5)
        assert version.scenario.snr_db == pytest.approx([10], abs=0.5)
        assert version.quality["warnings"] == []
    assert "scores are blind" in chanlab("data", "show", "own")
    chanlab("data", "export", "own", "--out", path.with_name("out.npy"))
    assert np.array_equal(np.load(path.with_name("out.npy"))[:, 0], ls)


@pytest.mark.parametrize(("data_modulus", "held_out"), [(1, 2 * 12 * 72), (3, 0)])
def test_known_data_is_held_out_if_its_noise_is_the_pilots(
    data_modulus, held_out, grids, save, imported
):
    channels, noise = grids
    sent = data_modulus * 1j ** np.random.default_rng(2).integers(4, size=(30, 14, 72))
    sent[:, [2, 11]] /= data_modulus
    path = save("a.npz", y=channels * sent[:, None] + noise, x=sent)
    version = imported(path, AXES, received="y", sent="x", pilot_symbols=(2, 11), pilot_period=1)
    assert version.quality["held_out"] == held_out


def test_successive_slots_need_their_numbers(grids, save, imported):
    channels, noise = grids
    settings = DmrsSettings(slot_number=5)
    received = channels * dmrs_grid(settings, 30, 72, 30) + noise
    received[4, 0, 2, 0] = np.nan
    path = save("a.npz", y=received, slot=5 + np.arange(30))
    options = {"received": "y", "dmrs": settings}
    assert "--slot-numbers" in imported(path, AXES, **options).quality["warnings"][-1]
    for numbers in ("consecutive", "slot"):
        version = imported(path, AXES, slot_numbers=numbers, **options)
        assert version.scenario.snr_db == pytest.approx([10], abs=0.7)
        assert version.quality["non_finite"]["samples"] == "4"


def test_ports_that_share_pilots_become_antennas(grids, save, imported, stored):
    channels, _ = grids
    settings = DmrsSettings(config_type=1, ports=(0, 1))
    received = (channels * dmrs_grid(settings, 1, 72, 30)).sum(axis=1)
    path = save("a.npy", y=received)
    with pytest.raises(InputError, match="give noise_var"):
        imported(path, "sample,symbol,subcarrier", dmrs=settings)
    version = imported(path, "sample,symbol,subcarrier", dmrs=settings, noise_var="0.001")
    np.testing.assert_allclose(stored(version)[:, 0, :, 2, ::2], channels[:, :, 2, ::2], atol=0.3)


@pytest.mark.parametrize(
    ("name", "raw", "part"),
    [("a.bin", "complex64", "<f4"), ("a.sc16", None, "<i2"), ("a.dat", "int16-be", ">i2")],
)
def test_raw_dumps_import_like_the_array(name, raw, part, grids, save, imported, tmp_path):
    values = np.round(1000 * sum(grids))
    values.flat[0] = complex(0x4B50, 0x0403)  # the bytes that begin a ZIP file
    expected = imported(save("a.npy", H=values), AXES, noisy=True).digest
    parts = values.view(float).astype(part)
    parts.tofile(tmp_path / name)
    (tmp_path / "slots").mkdir()
    for index, slot in enumerate(parts):
        slot.tofile(tmp_path / "slots" / f"{index}{name}")
    axes = "sample,antenna=2,symbol=14,subcarrier=72"
    for path in (tmp_path / name, tmp_path / "slots"):
        assert imported(path, axes, noisy=True, raw=raw).digest == expected
    with pytest.raises(InputError, match="must have length a multiple of 2044"):
        imported(tmp_path / name, axes.replace("72", "73"), noisy=True, raw=raw)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "--raw complex64 or --raw int16"),
        ({"raw": "complex64"}, "ends 4 bytes into a value"),
        ({"raw": "int16", "axes": "sample,subcarrier"}, "give the length of all parts"),
        ({"raw": "short"}, "no known type"),
    ],
)
def test_a_raw_file_is_never_guessed_at(options, message, imported, tmp_path):
    np.arange(22, dtype="<i2").tofile(tmp_path / "a.bin")
    with pytest.raises(InputError, match=message):
        imported(tmp_path / "a.bin", **{"axes": "sample,subcarrier=11"} | options)


@pytest.mark.parametrize(
    "options",
    [
        {"ls": "array"},
        {"ls": "array", "noise_var": "0.1"},
        {"ls": "array", "var": "array"},
        {"ls": "copy.npy"},
        {"received": "copy.npy", "sent": "ones.npy"},
    ],
)
def test_ls_estimates_are_never_their_own_truth(options, grids, imported, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    values = sum(grids)[:, :, 0]
    for name, array in {"ls": values, "copy": values.astype("c8"), "ones": np.ones(72)}.items():
        np.save(name, array)
    with pytest.raises(InputError, match=r"true channels.*--noisy"):
        imported(tmp_path / "ls.npy", "sample,antenna,subcarrier", pilot_period=1, **options)


def test_a_capture_takes_no_impairment_but_its_precoder_groups(grids, save, imported):
    path = save("a.npy", H=sum(grids))
    version = imported(path, AXES, noisy=True, impairments=Impairments(prg_size=2))
    assert version.scenario.layout().precoder_edges == (24, 48)
    with pytest.raises(InputError, match="its own impairments"):
        imported(path, AXES, noisy=True, impairments=Impairments(slot_phase=True))
