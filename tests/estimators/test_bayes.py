import h5py
import numpy as np
import pytest
from scipy.special import softmax

from chanlab.errors import InputError
from chanlab.estimators import Budget
from chanlab.estimators.contract import multipath_channels
from chanlab.estimators.families.bayes import Bayes, bank, posterior, seeds
from chanlab.estimators.families.bayes.bank import Bank, Hypotheses
from chanlab.estimators.families.bayes.mixture import learn_mixture
from chanlab.estimators.families.lmmse import Lmmse
from chanlab.estimators.families.lmmse.statistics import covariance
from chanlab.estimators.storage import load_estimator, save_estimator
from chanlab.radio import ChannelSet, Observation, Scenario, measure
from chanlab.radio.arrays import to_db, white_noise
from chanlab.radio.correlation import steering
from chanlab.radio.factored import FactoredLmmse, compress, root_of
from chanlab.radio.scenario_file import parse_scenario
from chanlab.simulators import simulate
from chanlab.simulators.limit import limit_errors


def imported(grid, **fields):
    return Scenario(name="x", snr_db=[0, 20], grid=grid, channel={"model": "imported"}, **fields)


def fitted(family, channels, settings=None, seconds=None):
    model, tenth = family(channels.scenario, settings), len(channels) // 10
    model.fit(
        channels.take(slice(tenth, None)), channels.take(slice(tenth)), Budget(seconds=seconds)
    )
    return model


def error_db(estimate, truth):
    return to_db(np.mean(np.abs(estimate - truth) ** 2) / np.mean(np.abs(truth) ** 2))


@pytest.mark.parametrize("antenna_shift", [0, 1])
def test_the_bank_is_the_dense_posterior_mean(antenna_shift, monkeypatch):
    """With nothing pruned, and the power fixed at one."""
    monkeypatch.setattr(posterior, "_POWER_PRIOR_MODES", 1e4)
    monkeypatch.setattr(posterior, "_LEAST_WEIGHT", 0)
    monkeypatch.setattr(bank, "signal_power", lambda *_: np.ones(1))
    pilots = {"symbols": [0, 2], "period": 3, "offsets": [0], "antenna_shift": antenna_shift}
    layout = imported({"subcarriers": 6, "symbols": 3}, antennas=2, pilots=pilots).layout()
    rng = np.random.default_rng(0)
    axes = [
        Hypotheses([0.6 * white_noise(rng, (size, 3)) for _ in range(2)], np.array([0.7, 0.3]))
        for size in (3, 2, 6)
    ]
    values = white_noise(rng, (1, 1, 2, 2, 2))
    seen = layout.at_pilots(np.arange(36).reshape(1, 1, 2, 3, 6)).ravel()
    scores, means = [], []
    for picks in np.ndindex(2, 2, 2):
        time, antenna, frequency = (axis.roots[i] for axis, i in zip(axes, picks, strict=True))
        root = np.kron(antenna, np.kron(time, frequency))
        total = root[seen] @ root[seen].conj().T + np.eye(len(seen))
        solved = np.linalg.solve(total, values.ravel())
        prior = np.log([0.7, 0.3])[list(picks)].sum()
        scores.append(prior - np.vdot(values, solved).real - np.linalg.slogdet(total)[1])
        means.append(root @ root[seen].conj().T @ solved)
    channel, _ = Bank(layout, *axes, shortlist=4, sparse=False).estimate(values, np.ones((1, 1)))
    np.testing.assert_allclose(channel.ravel(), softmax(scores) @ np.array(means), atol=5e-3)


@pytest.fixture(scope="module")
def moving():
    """A model and new channels: staggered pilots, and profiles, speeds and correlations mixed."""
    scenario = parse_scenario(
        {
            "name": "moving",
            "grid": {"subcarriers": 48, "slots": 3},
            "antennas": 2,
            "pilots": {"offsets": [0, 6], "antenna_shift": 1},
            "channel": {
                "profiles": ["TDL-A30", "TDL-C300"],
                "doppler_hz": [20, 400],
                "antenna_correlation": [0, 0.9],
            },
            "snr_db": [5, 20],
        }
    )
    train = ChannelSet.of(scenario, simulate(scenario, 150)[0])  # without its conditions
    return fitted(Bayes, train), train, ChannelSet.of(scenario, *simulate(scenario, 60, shard=1))


def test_it_is_close_to_the_limit_and_lmmse_is_not(moving):
    model, train, test = moving
    limit, ours = limit_errors(test).nmse_db, measure(model.estimate, test).nmse_db
    assert -0.1 < ours - limit < 0.7
    assert measure(fitted(Lmmse, train).estimate, test).nmse_db > ours + 0.5


def test_it_does_without_the_noise_variance(moving):
    model, _, test = moving
    told, blind = (measure(model.estimate, test, give_noise_var=given) for given in (True, False))
    assert blind.nmse_db - told.nmse_db < 0.5


@pytest.mark.parametrize("claimed", [0, 0.01])
def test_a_noise_variance_that_the_pilots_contradict_does_no_harm(moving, claimed):
    model, _, test = moving
    batch = next(test.at_snr(10))
    seen = batch.observation
    misled = model.estimate(Observation(seen.values, seen.layout, claimed)).channel
    assert error_db(misled, batch.truth) < error_db(model.estimate(seen).channel, batch.truth) + 0.5


@pytest.mark.parametrize("snr_db", [0, 20])
def test_the_error_variance_is_the_true_one(moving, snr_db):
    model, _, test = moving
    claimed = true = 0
    for batch in test.at_snr(snr_db):
        estimate = model.estimate(batch.observation)
        claimed += estimate.error_var.sum()
        true += np.sum(np.abs(estimate.channel - batch.truth) ** 2)
    assert abs(to_db(claimed / true)) < 1


def test_a_shortlist_of_one_is_not_overconfident_after_saving(tmp_path):
    channel = {"model": "tdl", "profiles": ["TDL-A", "TDL-C"], "delay_spread_ns": [30, 600]}
    channel["doppler_hz"] = 10
    scenario = parse_scenario(
        {"name": "x", "snr_db": [-10, 10], "grid": {"subcarriers": 144}, "channel": channel}
    )
    train, test = (ChannelSet.of(scenario, simulate(scenario, n, n)[0]) for n in (600, 200))
    save_estimator(fitted(Bayes, train, {"shortlist": 1, "profiles": 24}), tmp_path / "model")
    calibrated, raw = (load_estimator(tmp_path / "model") for _ in range(2))
    raw.load_tensors({name: t for name, t in raw.tensors().items() if name != "calibration"})

    def excess_db(model):
        pairs = [(model.estimate(batch.observation), batch.truth) for batch in test.at_snr(-10)]
        true = sum(np.sum(np.abs(found.channel - truth) ** 2) for found, truth in pairs)
        return to_db(sum(found.error_var.sum() for found, _ in pairs) / true)

    assert excess_db(raw) < -1
    assert abs(excess_db(calibrated)) < 0.5


def test_other_bands_and_their_limit(moving):
    model, rng = moving[0], np.random.default_rng(0)
    wider = model.scenario.layout(96, scs_khz=15)
    flat = np.ones((1, 5, 2, 14, 96), np.complex64)
    seen = Observation(wider.observe(flat, np.array([0.1]), rng), wider, 0.1)
    assert error_db(model.estimate(seen).channel, flat) < -20
    too_wide = model.scenario.layout(1200)
    with pytest.raises(InputError, match="up to 624 subcarriers"):
        model.estimate(Observation(np.ones((1, 1, 2, 2, 200)), too_wide))


def test_paths_unlike_any_trained_on_are_found():
    scenario, rng = imported({"subcarriers": 612}), np.random.default_rng(0)
    layout = scenario.layout()
    taps = steering(np.array([310e-9, 1234e-9, 2111e-9]), np.arange(612) * 30e3) / np.sqrt(3)
    truth = (white_noise(rng, (40, 1, 1, 1, 3)) @ taps).repeat(14, axis=3)
    seen = Observation(layout.observe(truth, np.full(40, 0.1), rng), layout, 0.1)
    told = FactoredLmmse(layout, np.ones((14, 1)), np.eye(1), taps.T)
    limit = error_db(told.estimate(seen.values, seen.noise_var)[0], truth)
    found, smooth = (
        error_db(Bayes(scenario, {"sparse": sparse}).estimate(seen).channel, truth)
        for sparse in (True, False)
    )
    assert limit < found < smooth - 5


def test_em_finds_covariances_that_no_seed_has():
    rng = np.random.default_rng(0)
    hidden = [white_noise(rng, (2, 12)) / np.sqrt(2) for _ in range(2)]
    labels = (np.arange(240) % 4 == 0).astype(int)
    snapshots = white_noise(rng, (240, 4, 2)) @ np.array(hidden)[labels]
    near = [
        compress(np.hstack([h.T + 0.3 * white_noise(rng, (12, 2)), np.eye(12) / 9])) for h in hidden
    ]
    seeds = [root_of(covariance(snapshots)), *near]
    mixture = learn_mixture(snapshots[:200], snapshots[200:], seeds, 1, 2, 0.01, lambda: True)
    assert sorted(mixture.seeds[1:]) == [1, 2]
    for component, root in mixture.adapted.items():
        label = mixture.seeds[component] - 1
        expected = hidden[label].T @ hidden[label].conj()
        assert error_db(root @ root.conj().T, expected) < -12
        assert mixture.weights[component] == pytest.approx((0.75, 0.25)[label], abs=0.05)
    assert len(mixture.adapted) == 2


def test_a_stored_model_does_not_depend_on_todays_generic_hypotheses(moving, tmp_path, monkeypatch):
    model, _, test = moving
    seen = next(test.take(slice(3)).at_snr(10)).observation
    expected = model.estimate(seen).channel
    save_estimator(model, tmp_path)
    monkeypatch.setattr(seeds, "_HIGHEST_DOPPLER", 0.01)
    monkeypatch.setattr(seeds, "generic_spectra", lambda layout: [])
    np.testing.assert_array_equal(load_estimator(tmp_path).estimate(seen).channel, expected)


def test_a_fit_without_time_still_gives_a_model():
    scenario = imported({"subcarriers": 48})
    channels = ChannelSet.of(scenario, multipath_channels(scenario, 40))
    hurried, full = (fitted(Bayes, channels, seconds=seconds) for seconds in (1e-9, None))
    assert hurried.parameters < full.parameters
    assert measure(hurried.estimate, channels, [10]).nmse_db < -17


def test_published_channels_on_their_own_received_pilots(samples):
    with h5py.File(samples / "cebed" / "data.hdf5") as file:
        truth, sent, received = (file[name][:].reshape(100, 1, 1, 14, 72) for name in "hxy")
    scenario = imported({"subcarriers": 72}, pilots={"symbols": [3, 10], "period": 1, "offsets": 0})
    model, layout = fitted(Bayes, ChannelSet.of(scenario, truth[:60])), scenario.layout()
    seen = Observation(layout.at_pilots(received[60:]) / layout.at_pilots(sent[60:]), layout, 1.0)
    assert error_db(model.estimate(seen).channel, truth[60:]) < -13.5
