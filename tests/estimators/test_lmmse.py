import h5py
import numpy as np
import pytest

from chanlab.estimators import Budget
from chanlab.estimators.contract import multipath_channels
from chanlab.estimators.families.lmmse import Lmmse
from chanlab.estimators.families.lmmse.spectrum import DelaySpectrum
from chanlab.estimators.families.ls import LeastSquares
from chanlab.radio import ChannelSet, Observation, Scenario, measure
from chanlab.radio.arrays import to_db, white_noise

EVERY_SUBCARRIER = {"symbols": [0], "period": 1, "offsets": [0]}


def imported(grid, **fields):
    return Scenario(
        name="x", snr_db=[0, 10, 20], grid=grid, channel={"model": "imported"}, **fields
    )


def fitted(scenario, channels, settings=None):
    """The model after 80 training and 10 validation trajectories, and the remaining ones."""
    everything, model = ChannelSet.of(scenario, channels), Lmmse(scenario, settings)
    model.fit(everything.take(slice(80)), everything.take(slice(80, 90)), Budget())
    return model, everything.take(slice(90, None))


def gain_over_ls_db(model, test):
    ls = LeastSquares(model.scenario)
    return measure(ls.estimate, test).nmse_db - measure(model.estimate, test).nmse_db


def test_eighty_published_channels_are_enough(samples):
    with h5py.File(samples / "cebed" / "data.hdf5") as file:
        channels = file["h"][:].reshape(100, 1, 1, 14, 72)
    assert gain_over_ls_db(*fitted(imported({"subcarriers": 72}), channels)) > 3


def test_the_exponential_spectrum_has_its_closed_form():
    root = DelaySpectrum.exponential(300e-9).root(imported({"subcarriers": 72}).layout())
    expected = 1 / (1 + 2j * np.pi * 300e-9 * 30e3 * np.arange(72))
    np.testing.assert_allclose(root @ root[0].conj(), expected, atol=0.01)


def test_a_wider_band_is_served_almost_as_well_as_if_trained_on():
    wide = imported({"subcarriers": 120})
    channels = multipath_channels(wide, 150)
    direct, test = fitted(wide, channels)
    narrow, _ = fitted(imported({"subcarriers": 120, "train_rb": [4]}), channels)
    assert measure(narrow.estimate, test).nmse_db < measure(direct.estimate, test).nmse_db + 0.5


def test_a_radio_with_ripple_gaps_and_timing_offsets():
    grid = {"subcarriers": 64, "symbols": 1, "unused_subcarriers": [0, 1, 32, 63]}
    scenario, rng = imported(grid, pilots=EVERY_SUBCARRIER), np.random.default_rng(0)
    offsets = np.exp(2j * np.pi * rng.normal(0, 0.01, (120, 1, 1, 1, 1)) * np.arange(64))
    channels = multipath_channels(scenario, 120) * offsets * white_noise(rng, (64,))
    assert gain_over_ls_db(*fitted(scenario, channels)) > 6


def test_each_form_gains_from_what_it_adds():
    scenario = imported({"subcarriers": 24, "slots": 3}, antennas=4)
    channels, scores = multipath_channels(scenario, 130), []
    for form in ("frequency", "time-frequency", "joint"):
        model, test = fitted(scenario, channels, {"form": form})
        scores.append(measure(model.estimate, test).nmse_db)
    assert (np.diff(scores) < -0.5).all()


def test_the_frequency_form_is_the_textbook_filter():
    scenario = imported({"subcarriers": 48, "symbols": 1}, antennas=128, pilots=EVERY_SUBCARRIER)
    lags = np.subtract.outer(np.arange(48), np.arange(48))
    covariance = 1 / (1 + 2j * np.pi * 400e-9 * 30e3 * lags)
    rng, shape = np.random.default_rng(0), (1, 1, 128, 1, 48)
    truth = white_noise(rng, shape) @ np.linalg.cholesky(covariance + 1e-9 * np.eye(48)).T
    values = truth + 0.3 * white_noise(rng, shape)
    expected = values @ (covariance @ np.linalg.inv(covariance + 0.09 * np.eye(48))).T
    model = Lmmse(scenario, {"form": "frequency", "delay_spread_ns": 400})
    got = model.estimate(Observation(values, scenario.layout(), 0.09)).channel
    assert to_db(np.mean(np.abs(got - expected) ** 2)) < -40


@pytest.mark.parametrize("trained_slots", [1, 2])
def test_more_slots_than_trained(trained_slots):
    longer = imported({"subcarriers": 24, "slots": 5})
    channels = multipath_channels(longer, 120)
    scenario = imported({"subcarriers": 24, "slots": trained_slots})
    model, _ = fitted(scenario, channels[:, :trained_slots])
    by_slot = measure(model.estimate, ChannelSet.of(longer, channels[90:])).by_slot_db
    assert by_slot.max() < by_slot[0] + 1
