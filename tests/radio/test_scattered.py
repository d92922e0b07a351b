import numpy as np
import pytest

from chanlab.estimators import Budget, find_family
from chanlab.estimators.contract import multipath_channels
from chanlab.radio import ChannelSet, Observation, Scenario, measure
from chanlab.radio.arrays import white_noise
from chanlab.radio.scattered import ScatteredLmmse

# A comb in two symbols, and one phase-tracking pilot in two others.
POSITIONS = [list(range(0, 48, 4)), [5], [5], list(range(2, 48, 4))]
SCENARIO = Scenario(
    name="scattered",
    grid={"subcarriers": 48},
    pilots={"symbols": [2, 5, 8, 11], "positions": [POSITIONS]},
    channel={"model": "imported"},
    snr_db=[10, 20],
)
LAYOUT = SCENARIO.layout()


def test_gaps_are_filled_within_their_symbol_and_real_pilots_are_kept():
    every = LAYOUT.pilot_index[0]
    values = np.random.default_rng(0).normal(size=(1, 1, 1, 4, len(every))).astype(np.complex64)
    filled = LAYOUT.complete(values)
    for place, sent in enumerate(POSITIONS):
        expected = np.interp(every, sent, values[0, 0, 0, place, np.isin(every, sent)])
        np.testing.assert_allclose(filled[0, 0, 0, place], expected, atol=1e-6)
    assert LAYOUT.pilot_mask.sum() == 26


def test_the_filter_is_the_dense_lmmse_on_the_real_pilots():
    rng = np.random.default_rng(0)
    time, frequency = white_noise(rng, (14, 3)) / 3**0.5, white_noise(rng, (48, 10)) / 10**0.5
    root = np.kron(time, frequency).astype(complex)
    covariance, sent = root @ root.conj().T, LAYOUT.pilot_mask.ravel()
    gain = covariance[:, sent] @ np.linalg.inv(covariance[np.ix_(sent, sent)] + 0.1 * np.eye(26))
    grid = white_noise(rng, (2, 1, 1, 14, 48))  # so the gaps hold junk

    channel, error_var = ScatteredLmmse(LAYOUT, time, frequency).estimate(
        LAYOUT.at_pilots(grid), np.full((2, 1), 0.1)
    )
    np.testing.assert_allclose(channel[1].ravel(), gain @ grid[1].ravel()[sent], atol=1e-4)
    expected = np.diag(covariance - gain @ covariance[sent]).real
    np.testing.assert_allclose(error_var[1].ravel(), expected, atol=1e-4)


def test_the_noise_is_found_from_the_real_pilots():
    rng = np.random.default_rng(0)
    time, frequency = np.ones((14, 1)), white_noise(rng, (48, 4)) / 2
    channels = time * (white_noise(rng, (300, 1, 1, 1, 4)) @ frequency.T)
    values = LAYOUT.observe(channels, np.full(300, 0.1), rng)
    found = ScatteredLmmse(LAYOUT, time, frequency).estimate_noise(values)
    assert found.mean() == pytest.approx(0.1, rel=0.1)


def test_an_observation_ignores_what_its_gaps_hold():
    values = white_noise(np.random.default_rng(0), (1, 1, 1, 4, 25))
    holed = np.where(LAYOUT.at_pilots(LAYOUT.pilot_mask[None, None]), values, np.nan)
    assert np.array_equal(Observation(holed, LAYOUT).values, LAYOUT.complete(values))


def test_lmmse_is_not_misled_by_symbols_with_one_pilot():
    channels = ChannelSet.of(SCENARIO, multipath_channels(SCENARIO, 400))
    model = find_family("lmmse")(SCENARIO)
    model.fit(channels.take(slice(280)), channels.take(slice(280, 300)), Budget())
    assert measure(model.estimate, channels.take(slice(300, None))).nmse_db < -20
