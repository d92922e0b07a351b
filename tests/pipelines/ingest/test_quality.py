import numpy as np
import pytest

from chanlab.errors import InputError
from chanlab.estimators import find_family
from chanlab.platform import shards
from chanlab.platform.datasets import Datasets
from chanlab.radio import measure
from chanlab.radio.arrays import white_noise

AXES = "sample,symbol,subcarrier"


@pytest.fixture
def checked(save, imported, workspace):
    """The version, and each sample's split."""

    def checked(channels, extra=None, **options):
        path = save("a.npz", H=channels, **extra or {})
        version = imported(path, AXES, var="H", scs_khz=30, **options)
        return version, Datasets(workspace).open(version).splits

    return checked


def warned(version, words):
    return any(words in warning for warning in version.quality["warnings"])


def test_sound_channels_draw_no_warning(checked, smooth):
    version, _ = checked(smooth(60) * np.geomspace(1e-9, 1, 60)[:, None, None])
    assert version.quality["warnings"] == []
    assert version.splits == {"train": 48, "validation": 6, "test": 6}


@pytest.mark.parametrize(("fault", "value"), [("all_zero", 0), ("non_finite", np.inf)])
def test_two_bad_samples_in_ten_reach_no_score(fault, value, checked, smooth, workspace):
    channels = smooth(10)
    channels[[2, 7]] = value
    version, splits = checked(channels)

    assert version.quality[fault] == {"count": 2, "samples": "2,7"}
    assert warned(version, "left out of every split: 2,7")
    assert np.flatnonzero(splits == shards.EXCLUDED).tolist() == [2, 7]
    ls = find_family("ls")(version.scenario)
    for split in shards.SPLITS:
        part = Datasets(workspace).open(version).split(version.scenario, split)
        assert measure(ls.estimate, part).nmse_db < -5


@pytest.mark.parametrize(("symbols", "subcarriers"), [(14, 48), (1, 64), (1, 30)])
def test_a_dropout_goes_and_a_distant_channel_stays(symbols, subcarriers, checked, smooth):
    channels = smooth(51, symbols, subcarriers)
    channels[20] = 1e-3 * white_noise(np.random.default_rng(1), (symbols, subcarriers))
    channels[30] *= 1e-3
    version, splits = checked(channels)

    assert version.quality["noise_only"] == {"count": 1, "samples": "20"}
    assert np.flatnonzero(splits == shards.EXCLUDED).tolist() == [20]


def test_noisy_captures_stay_and_data_that_is_all_white_draws_a_warning(checked, smooth):
    noise = white_noise(np.random.default_rng(0), (40, 14, 48))
    channels = smooth(40)
    channels[:10] += noise[:10] * np.abs(channels[:10]).mean(axis=(1, 2), keepdims=True)
    assert checked(channels)[0].quality["noise_only"]["count"] == 0
    version, splits = checked(noise)
    assert warned(version, "as in white noise")
    assert shards.EXCLUDED not in splits
    assert shards.EXCLUDED not in checked(noise[:, :2, :2])[1]  # too few values to tell


@pytest.mark.parametrize("scaled", [False, True])
def test_copies_never_straddle_two_splits(scaled, checked, smooth, monkeypatch):
    monkeypatch.setattr(shards, "_SHARD_VALUES", 10_000)
    rng = np.random.default_rng(0)
    which = rng.permutation(np.arange(20).repeat(5))
    factor = white_noise(rng, (100, 1, 1)) if scaled else 1
    version, splits = checked((smooth(20)[which] * factor).astype(np.complex64))

    assert len(set(zip(which, splits, strict=True))) == 20
    assert version.splits == {"train": 80, "validation": 10, "test": 10}
    assert version.quality["repeated"]["count"] == 80


def test_samples_keep_their_split_when_the_file_grows(checked, smooth):
    channels = smooth(77)
    assert np.array_equal(checked(channels[:34])[1], checked(channels)[1][:34])


def test_groups_and_copies_are_kept_together(checked, smooth):
    channels, site = smooth(120), np.arange(120) % 30
    channels[1] = channels[0]
    version, splits = checked(channels, {"site": np.char.add("s", site.astype(str))}, group="site")
    assert len(set(zip(site, splits, strict=True))) == 30
    assert version.quality["groups"] == 29


def test_slowly_changing_captures_ask_for_groups(checked, smooth):
    channels = smooth(20).repeat(6, axis=0) + 0.05 * smooth(120, seed=1)
    assert warned(checked(channels)[0], "--group-size")
    version, splits = checked(channels, group_size=6)
    assert not warned(version, "--group-size")
    assert np.ptp(splits.reshape(20, 6), axis=1).max() == 0


def test_successive_samples_become_slots(checked, smooth, stored):
    channels = smooth(14)
    version, _ = checked(channels, slots=4)
    assert np.array_equal(stored(version)[:, :, 0], channels[:12].reshape(3, 4, 14, 48))
    assert warned(version, "the last 2 samples")


def test_swapped_samples_and_subcarriers_draw_a_warning(checked, smooth):
    assert warned(checked(smooth(60).swapaxes(0, 2))[0], "changed places with sample")


def test_an_offset_draws_a_warning(checked, smooth):
    for count in (3, 50):
        assert warned(checked(0.5 + 0.01 * smooth(count))[0], "constant offset")


def test_guard_bins_are_named_and_can_be_masked(checked, smooth):
    channels = smooth(30)
    channels[..., :3], channels[..., 24] = 0, 40 * channels[..., 24]
    assert checked(channels)[0].quality["suspicious_bins"] == {"strong": "24", "empty": "0-2"}
    channels[..., :3] = np.nan
    with pytest.raises(InputError, match="--unused 0-2"):
        checked(channels)
    version, _ = checked(channels, unused=(0, 1, 2, 24))
    assert version.quality["warnings"] == []
