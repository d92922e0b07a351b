"""Files that are easily misread: noise as truth, junk bins, other orders, and runs."""

import shlex

import numpy as np
import pytest

from chanlab.pipelines.ingest.noise_floor import noise_share
from chanlab.platform.datasets import Datasets
from chanlab.radio.arrays import white_noise
from chanlab.radio.ranges import parse_ranges

AXES = "sample,antenna,subcarrier"
GUARDS = "0-3,32,61-63"


@pytest.fixture
def rng():
    return np.random.default_rng(5)


@pytest.fixture
def warnings(save, imported):
    def warnings(channels, **options):
        return imported(save("a.npy", H=channels), AXES, scs_khz=30, **options).quality["warnings"]

    return warnings


def with_phase_and_timing(channels, rng):
    phase, slope = rng.uniform(-1, 1, (2, len(channels), 1, 1))
    return channels * np.exp(1j * (np.pi * phase + 0.5 * slope * np.arange(channels.shape[-1])))


def test_noisy_channels_draw_a_warning_that_names_the_option(multipath, warnings, rng):
    values = multipath(60, 2, 72) + 10**-0.25 * white_noise(rng, (60, 2, 72))
    (warning,) = warnings(values)
    assert "about 5 dB SNR" in warning
    assert warning.endswith("--noisy")
    assert warnings(values, noisy=True) == []


@pytest.mark.parametrize("snr_db", [0, 15, 30])
@pytest.mark.parametrize(("antennas", "symbols", "subcarriers"), [(1, 1, 30), (2, 5, 200)])
def test_the_noise_is_found_at_any_timing(snr_db, antennas, symbols, subcarriers, multipath, rng):
    channels = with_phase_and_timing(multipath(60, antennas, subcarriers), rng)[:, :, None]
    noise = white_noise(rng, (60, antennas, symbols, subcarriers)) * 10 ** (-snr_db / 20)
    share = noise_share(channels + noise)
    assert 10 * np.log10(share * (1 + 10 ** (snr_db / 10))) == pytest.approx(0, abs=1)


def rays(rng, paths, subcarriers, span_db):
    """As a ray tracer's output on few subcarriers: delays wrap around the whole symbol."""
    gains = white_noise(rng, (60, 4, paths)) * 10 ** (-rng.uniform(0, span_db, (60, 1, paths)) / 20)
    steering = np.exp(-2j * np.pi * rng.random((60, paths, 1)) * np.arange(subcarriers))
    return (gains @ steering)[:, :, None]


def test_clean_channels_never_look_noisy(multipath, rng):
    precoders = np.exp(2j * np.pi * rng.random((60, 1, 8))).repeat(12, axis=2)
    taps = white_noise(rng, (60, 2, 1, 64)) * 10 ** (-np.arange(64) / 64)
    clean = {
        "short": multipath(60)[:, :, None],
        "past the prefix": multipath(60, delay_s=5e-6)[:, :, None],
        "precoded": (multipath(60, 2, 96) * precoders)[:, :, None],
        "half precision": multipath(60)
        .view(float)
        .astype("f2")
        .astype(float)
        .view(complex)[:, None],
        "few rays": rays(rng, 5, 32, 10),
        "many rays": rays(rng, 25, 64, 40),
        "many rays on a narrow band": rays(rng, 25, 32, 40),
        "a tap at every delay": np.fft.fft(taps),
        "white over frequency, still over time": rays(rng, 300, 64, 0).repeat(5, axis=2),
    }
    assert [name for name, channels in clean.items() if noise_share(channels)] == []


@pytest.mark.parametrize("kind", ["varying", "as strong", "constant", "alike", "a third"])
def test_junk_bins_are_named_and_no_others(kind, multipath, warnings, rng):
    named = "0-10,32,54-63" if kind == "a third" else GUARDS
    guards = list(parse_ranges(named))
    channels = multipath(100)
    junk = white_noise(rng, (100, 1, len(guards)))
    forms = {"as strong": junk, "constant": 30 * junk[0], "alike": 30 * junk[..., :1]}
    channels[..., guards] = forms.get(kind, 30 * junk)
    found = warnings(channels)
    assert found[-1].endswith(f"--unused {named}")
    assert not any("--noisy" in warning or "FFT" in warning for warning in found)


@pytest.mark.parametrize("guards", ["", "0-5,32,59-63"])
def test_fft_order_gets_a_hint_and_an_option(guards, multipath, warnings, stored, workspace):
    channels = multipath(40)
    unused = parse_ranges(guards)
    channels[..., unused] = 0
    shifted = np.fft.ifftshift(channels, axes=-1)
    assert "--fft-order" in warnings(shifted)[0]
    assert warnings(shifted, fft_order=True, unused=unused) == []
    assert np.array_equal(stored(Datasets(workspace).find("own"))[:, 0, :, 0], channels)


def test_order_of_parts_and_a_range_apply_to_every_grid(multipath, save, imported, chanlab, rng):
    truth = multipath(20, 1, 65)
    grids = {"h": truth, "ls": truth + 0.1 * white_noise(rng, truth.shape)}
    cut = {name: values[..., 8:56] for name, values in grids.items()}
    expected = imported(save("a.npz", **cut), AXES, var="h", ls="ls")
    shifted = {name: np.fft.ifftshift(values, axes=-1) for name, values in grids.items()}
    path = save("a.npz", **{name: np.stack([v.imag, v.real], -1) for name, v in shifted.items()})
    options = "--var h --ls ls --imag-first --fft-order --subcarriers 8-55 --name own --json"
    found = chanlab("data", "import", path, "--axes", f"{AXES},complex", *options.split())
    assert found["digest"] == expected.digest


@pytest.mark.parametrize(("name", "pattern"), [("{}", "*"), ("drop{}/H", "drop*/H")])
def test_numbered_datasets_are_drafted_as_samples(name, pattern, multipath, save, chanlab):
    channels = multipath(30, 16, 48)
    parts = np.stack([channels.real, channels.imag], axis=-1)
    path = save("a.h5", **{name.format(index): each for index, each in enumerate(parts)})
    draft = chanlab("data", "inspect", path, "--json")["command"]
    assert shlex.split(draft)[-3:] == [pattern, "--axes", "sample,?,subcarrier,complex"]
    version = chanlab(*shlex.split(draft.replace("?", "antenna"))[1:], "--json")
    assert version["shape"] == [30, 1, 16, 1, 48]


def test_numbered_datasets_of_unequal_shape_are_left_to_the_user(save, chanlab):
    path = save("a.h5", **{str(index): np.ones((index + 2, 48), complex) for index in range(9)})
    assert "--var '?'" in chanlab("data", "inspect", path, "--json")["command"]


@pytest.mark.parametrize(("noise", "noisy"), [(0, False), (0.05, False), (0.3, True)])
def test_captures_of_one_channel_share_a_split(noise, noisy, multipath, warnings, workspace, rng):
    channels = with_phase_and_timing(multipath(30, 2, 128, 500e-9).repeat(5, axis=0), rng)
    found = warnings(channels + noise * white_noise(rng, channels.shape), noisy=noisy)
    assert any("a delay" in warning or "the 30 runs" in warning for warning in found)
    datasets = Datasets(workspace)
    splits = datasets.open(datasets.find("own")).splits
    assert np.ptp(splits.reshape(30, 5), axis=1).max() == 0
    assert np.bincount(splits).tolist() == [120, 15, 15]


def test_too_few_runs_and_a_single_link_draw_warnings(multipath, warnings, rng):
    for links, words in ((4, "keep runs together"), (1, "nearly one channel")):
        channels = multipath(links, 2, 128, 500e-9).repeat(80 // links, axis=0)
        values = with_phase_and_timing(channels, rng) + 0.05 * white_noise(rng, channels.shape)
        assert words in warnings(values, noisy=True)[0]


def test_unrelated_channels_of_one_path_are_neither_copies_nor_runs(warnings, rng):
    assert warnings(with_phase_and_timing(np.ones((60, 1, 64)), rng)) == []
