import numpy as np
import pytest

from chanlab.radio import ChannelSet, load_scenario
from chanlab.radio.arrays import white_noise
from chanlab.radio.scenario_file import parse_scenario

DEMO = load_scenario("demo")
CHANNELS = white_noise(np.random.default_rng(0), (30, *DEMO.trajectory_shape))


def changed(**fields):
    return parse_scenario(DEMO.model_dump() | fields)


def noise(channels, snr_db):
    """[trajectory, value], scaled to unit variance."""
    batches = list(channels.at_snr(snr_db))
    parts = [b.observation.values - b.observation.layout.at_pilots(b.truth) for b in batches]
    return np.concatenate(parts).reshape(len(channels), -1) * 10 ** (snr_db / 20)


def test_a_trajectory_keeps_its_noise_in_any_subset():
    everything = ChannelSet.of(DEMO, CHANNELS)
    some = np.array([28, 3])
    np.testing.assert_array_equal(noise(everything.take(some), 5), noise(everything, 5)[some])


def test_noise_is_white_and_differs_by_trajectory_snr_and_seed():
    channels = ChannelSet.of(DEMO, CHANNELS)
    first = noise(channels, 5)
    reseeded = noise(ChannelSet.of(changed(seed=1), CHANNELS), 5)
    assert np.mean(np.abs(first) ** 2) == pytest.approx(1, abs=0.05)
    for other in (np.roll(first, 1, axis=0), first.conj(), noise(channels, -5), reseeded):
        assert abs(np.mean(first * other.conj())) < 0.05


def test_training_batches_get_fresh_noise_of_the_stated_variance():
    batch = ChannelSet.of(DEMO, CHANNELS).draw(np.random.default_rng(1), 40)
    seen = batch.observation
    np.testing.assert_array_equal(batch.truth, CHANNELS[batch.positions])
    power = np.mean(np.abs(seen.values - seen.layout.at_pilots(batch.truth)) ** 2, (1, 2, 3, 4))
    np.testing.assert_allclose(power, seen.noise_var[:, 0], rtol=0.25)
    assert 0.01 <= seen.noise_var.min() < 0.05 < 0.3 < seen.noise_var.max() <= 1


def test_each_trajectory_is_scored_once_at_its_own_spacing():
    grid = {"subcarriers": 48, "slots": 4, "scs_khz": [15, 30], "train_rb": [2, 4]}
    conditions = np.array([(15,), (30,), (30,)] * 10, dtype=[("scs_khz", "f8")])
    batches = list(ChannelSet.of(changed(grid=grid), CHANNELS, conditions).at_snr(0))
    assert sorted(np.concatenate([batch.positions for batch in batches])) == list(range(30))
    assert {batch.truth.shape[-1] for batch in batches} == {24, 48}
    for batch in batches:
        assert set(conditions["scs_khz"][batch.positions]) == {batch.observation.layout.scs_khz}


def test_imported_channels_are_read_at_unit_power_however_weak():
    scenario = changed(channel={"model": "imported"})
    truth = next(ChannelSet.of(scenario, CHANNELS * 1e-12).clean(scenario.layout()))
    np.testing.assert_allclose(np.mean(np.abs(truth) ** 2, axis=(1, 2, 3, 4)), 1, rtol=1e-5)
