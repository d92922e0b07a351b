"""Families fitted on noisy pilots alone, and judged on the whole grid of the hidden truth."""

import numpy as np
import pytest

from chanlab.estimators import Budget
from chanlab.estimators.families import find_family
from chanlab.estimators.families.lmmse.doppler import over_all_symbols
from chanlab.estimators.families.ls import LeastSquares
from chanlab.estimators.stages.usual import UsualOffsets
from chanlab.radio import ChannelSet, Observation, Scenario, measure
from chanlab.radio.arrays import energy, to_db, white_noise
from chanlab.radio.captures import Capture, CapturedSet, estimate_capture_noise

NOISE_VAR = 0.3
TRAIN, VALIDATION, TEST = slice(200), slice(200, 230), slice(230, 330)


def scenario_of(noisy, slots=1):
    return Scenario(
        name="x",
        snr_db=[5],
        grid={"subcarriers": 96, "scs_khz": 30, "slots": slots},
        antennas=2,
        pilots={"symbols": [2, 11], "period": 2, "offsets": [0]},
        channel={"model": "imported", "noisy": noisy},
    )


class World:
    """Twelve paths of 30 to 300 ns and up to 300 Hz, on correlated antennas."""

    def __init__(self, slots=1, dense=False):
        rng, count = np.random.default_rng(0), TEST.stop
        spreads = rng.uniform(30e-9, 300e-9, (count, 1, 1))
        delays = spreads * rng.exponential(size=(count, 12, 1))
        dopplers = 300 * np.cos(rng.uniform(0, np.pi, (count, 1, 1, 1, 12)))
        times = np.arange(14 * slots).reshape(slots, 1, 14, 1) / 28e3
        gains = white_noise(rng, (count, 1, 2, 1, 12)) + white_noise(rng, (count, 1, 1, 1, 12))
        in_frequency = np.exp(-2j * np.pi * delays * 30e3 * np.arange(96))
        truth = (gains * np.exp(2j * np.pi * dopplers * times)) @ in_frequency[:, None, None]
        truth /= np.sqrt(np.mean(abs(truth) ** 2, axis=(1, 2, 3, 4), keepdims=True))
        self.truth = truth.astype(np.complex64)
        self.clean = ChannelSet.of(scenario_of(False, slots), self.truth)
        self.layout = self.clean.layouts[0]
        measured = self.layout.pilot_mask | dense
        self.values = (self.truth + NOISE_VAR**0.5 * white_noise(rng, truth.shape)) * measured
        noise_var = estimate_capture_noise(self.values, measured, self.layout)
        capture = Capture(measured, noise_var, np.ones(count, bool))
        self.captures = CapturedSet.of_capture(scenario_of(True, slots), self.values, capture)

    def true_db(self, model, places=True):
        seen = Observation(self.layout.at_pilots(self.values[TEST]), self.layout)
        miss = model.estimate(seen).channel - self.truth[TEST]
        return to_db(energy(miss * places, 0) / energy(self.truth[TEST] * places, 0))


def fitted(name, channels, steps=None, **settings):
    model = find_family(name)(channels.scenario, settings)
    model.fit(channels.take(TRAIN), channels.take(VALIDATION), Budget(steps=steps))
    return model


@pytest.fixture(scope="module")
def world():
    return World()


@pytest.mark.parametrize(
    ("name", "settings"), [("lmmse", {}), ("lmmse", {"align": True}), ("bayes", {"profiles": 16})]
)
def test_a_filter_fitted_on_noisy_pilots_is_as_good_between_them(world, name, settings):
    clean_db = world.true_db(fitted(name, world.clean, **settings))
    assert world.true_db(fitted(name, world.captures, **settings)) < clean_db + 0.4


@pytest.mark.parametrize(("slots", "dense"), [(3, False), (1, True)])
def test_lmmse_learns_from_past_slots_and_from_dense_captures(slots, dense):
    world = World(slots, dense)
    clean_db = world.true_db(fitted("lmmse", world.clean))
    assert world.true_db(fitted("lmmse", world.captures)) < clean_db + 0.4


def test_blind_scores_rank_families_as_the_truth_does(world):
    models = [fitted(name, world.captures) for name in ("ls", "fir", "practical", "lmmse")]
    errors = [measure(model.estimate, world.captures.take(TEST)) for model in models]
    for model, blind in zip(models, errors, strict=True):
        true_db = world.true_db(model, world.layout.pilot_mask)
        low, high = blind.interval_db()
        assert abs(blind.nmse_db - true_db) < 1.5
        assert low < true_db < high
    champion = np.argmin([each.nmse_db for each in errors])
    assert champion == np.argmin([world.true_db(model) for model in models])
    assert errors[champion].difference_db(errors[0])[1] < 0


@pytest.mark.parametrize("name", ["cnn", "delaynet"])
def test_a_network_learns_the_whole_grid_from_noisy_pilots(world, name):
    model = fitted(name, world.captures, steps=40)
    assert world.true_db(model) < world.true_db(LeastSquares(model.scenario)) - 3


def test_the_usual_change_of_captures_is_not_their_noise(world):
    clean, noisy = UsualOffsets.of(world.clean), UsualOffsets.of(world.captures)
    assert noisy.change == pytest.approx(clean.change, rel=0.15)


def test_two_pilot_symbols_give_a_gaussian_doppler_spectrum():
    lags = np.subtract.outer(np.arange(14), np.arange(14))
    wanted = np.exp(-((0.04 * lags) ** 2) + 0.05j * lags)
    symbols = np.array([2, 11])
    layout = scenario_of(True).layout()
    found = over_all_symbols(wanted[np.ix_(symbols, symbols)], symbols, 14, layout, 0)
    np.testing.assert_allclose(found, wanted, atol=3e-3)


def test_a_family_that_needs_the_truth_says_so():
    class Own(LeastSquares):
        def fit(self, train, validation, budget):
            next(train.clean(train.layouts[0]))

    assert "true channels" in Own.why_not(scenario_of(noisy=True))
    assert Own.why_not(scenario_of(noisy=False)) is None
