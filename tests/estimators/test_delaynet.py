import numpy as np
import pytest
import torch

from chanlab.estimators import Budget, find_family, save_estimator
from chanlab.estimators.contract import multipath_channels
from chanlab.estimators.families.delaynet import wiener
from chanlab.estimators.families.delaynet.band import Band
from chanlab.estimators.families.delaynet.cells import cells_of
from chanlab.estimators.families.delaynet.profiles import ProfileMatch, periodograms, shapes
from chanlab.estimators.impairment_contract import conduct, with_impairments
from chanlab.radio import ChannelSet, Scenario, measure
from chanlab.radio.arrays import white_noise

TYPE_1 = {"period": 2, "offsets": [0]}
TYPE_2 = {"period": 6, "offsets": [0, 1]}


def channels_of(rb=12, antennas=2, pilots=TYPE_1, count=12, **grid):
    fields = {
        "name": "own",
        "grid": {"subcarriers": 12 * rb} | grid,
        "antennas": antennas,
        "pilots": pilots,
        "channel": {"model": "imported"},
        "snr_db": [0, 20],
    }
    scenario = Scenario.model_validate(fields)
    return ChannelSet.of(scenario, multipath_channels(scenario, count, seed=count))


@pytest.fixture(scope="module")
def model():
    channels = channels_of(count=80)
    fitted = find_family("delaynet")(channels.scenario, {"stages": 3})
    fitted.fit(channels.take(slice(8, None)), channels.take(slice(8)), Budget(seed=1, steps=100))
    return fitted


def test_the_solve_is_the_dense_wiener_filter():
    rng = np.random.default_rng(0)
    spectrum = rng.exponential(size=64) * (rng.uniform(size=64) < 0.3)
    noise_var = rng.uniform(0.5, 20, 12)
    values = white_noise(rng, (12,))
    steering = np.exp(-2j * np.pi * np.outer(range(12), range(64)) / 64)
    inverse = np.linalg.inv((steering * spectrum) @ steering.conj().T + np.diag(noise_var))

    y = torch.from_numpy(values)[None, None]
    s = torch.tensor(spectrum[None], dtype=torch.float32)
    weights = torch.tensor(noise_var[None] ** -0.5, dtype=torch.float32)
    found = wiener.whiten(y, s, weights)
    by_bin = np.diag(steering.conj().T @ inverse @ steering).real
    np.testing.assert_allclose(found.cells[0, 0], inverse @ values, atol=1e-4)
    np.testing.assert_allclose(found.by_cell[0], np.diag(inverse).real, rtol=1e-3)
    np.testing.assert_allclose(found.by_bin[0], by_bin, rtol=1e-3)
    paths = spectrum * (steering.conj().T @ inverse @ values)
    np.testing.assert_allclose(wiener.paths(y, s[:, None], weights)[0, 0], paths, atol=1e-4)

    # Training takes the gradient by another way than through the matrix.
    learned = s[:, None].clone().requires_grad_()
    wiener.paths(y, learned, weights).abs().square().sum().backward()
    dense = torch.tensor(spectrum, requires_grad=True)
    a = torch.from_numpy(steering)
    covariance = (a * dense) @ a.mH + torch.diag(torch.from_numpy(noise_var))
    solved = torch.linalg.solve(covariance, y[0, 0].to(torch.complex128))
    (dense * (a.mH @ solved)).abs().square().sum().backward()
    np.testing.assert_allclose(learned.grad[0, 0], dense.grad, atol=1e-3 * dense.grad.abs().max())


def test_a_profile_is_found_at_any_shift():
    band = Band(cells_of(channels_of(rb=51, count=1).layouts[0]), 512)
    periodogram = 1 + 100 * np.roll(periodograms(512, 102)[190], -77)
    with torch.no_grad():
        hint = ProfileMatch()(torch.from_numpy(periodogram)[None], torch.tensor([50.0]), band)
    np.testing.assert_allclose(hint.level[0], 100 * np.roll(shapes(512)[190], -77), atol=1)
    assert hint.misfit.max() < 0.01


@pytest.mark.parametrize(
    ("rb", "antennas", "pilots"),
    [
        (1, 1, TYPE_1 | {"symbols": [2, 11]}),
        (4, 16, TYPE_2 | {"symbols": [2, 7, 11]}),
        (25, 3, TYPE_1 | {"symbols": [7]}),
        (106, 1, TYPE_2 | {"symbols": [2, 5, 8, 11]}),
        (273, 2, TYPE_1 | {"symbols": [2, 3, 10, 11]}),
        (6, 20, TYPE_2 | {"antenna_shift": 2}),
    ],
)
def test_one_model_beats_fir_on_any_allocation(model, rb, antennas, pilots):
    channels = channels_of(rb, antennas, pilots, count=max(2, 200 // (rb * antennas)))
    fir = find_family("fir")(channels.scenario)
    assert (
        measure(model.estimate, channels, [10]).nmse_db
        < measure(fir.estimate, channels, [10]).nmse_db
    )


@pytest.mark.parametrize(
    "fields",
    [
        {"unused_subcarriers": [0, 1, 2, 71, 72, 73, 143]},
        {"pilots": {"positions": [[list(range(0, 144, 4)), list(range(2, 144, 4))]]}},
        {"symbols": 1, "scs_khz": 312.5, "pilots": {"symbols": [0], "period": 1, "offsets": [0]}},
    ],
)
def test_pilots_that_are_no_dmrs(model, fields):
    assert conduct(model, channels_of(**fields), 5).behind_ls_db < -5


@pytest.mark.parametrize(
    "section",
    [{"timing_offset_ns": -1000}, {"timing_offset_ns": 700}, {"frequency_offset_hz": 950}],
)
def test_an_offset_hardly_moves_the_error(model, section):
    channels = channels_of(count=100)
    impaired = measure(model.estimate, with_impairments(channels, section))
    assert impaired.nmse_db == pytest.approx(measure(model.estimate, channels).nmse_db, abs=0.3)


def test_an_interferer_is_weighed_down_without_a_warning(model):
    channels = channels_of(rb=25)
    hit = with_impairments(channels, {"interferer": {"rb": 2, "inr_db": 20}})
    cost_db = measure(model.estimate, hit).nmse_db - measure(model.estimate, channels).nmse_db
    assert cost_db < 2  # the noise has grown by 9.5 dB
    assert not conduct(model, hit, 20).warned


def test_correlated_antennas_are_estimated_better(model):
    alone = channels_of(antennas=1, count=32)
    apart = ChannelSet.of(channels_of(antennas=4).scenario, alone.source.reshape(8, 1, 4, 14, 144))
    alike = ChannelSet.of(apart.scenario, np.repeat(alone.source, 4, axis=2))
    assert measure(model.estimate, alike).nmse_db < measure(model.estimate, apart).nmse_db - 1.5


@pytest.mark.parametrize("snr_db", [0, 10, 20])
def test_the_error_variance_is_the_true_error(model, snr_db):
    assert abs(conduct(model, channels_of(count=48), snr_db).understated_db) < 1.5


def test_leaving_out_the_noise_variance_costs_little(model):
    channels = channels_of(count=24)
    untold = measure(model.estimate, channels, give_noise_var=False)
    assert untold.nmse_db < measure(model.estimate, channels).nmse_db + 0.3


def test_the_stored_model_is_under_a_megabyte(model, tmp_path):
    save_estimator(find_family("delaynet")(model.scenario, {"width": 24}), tmp_path)
    assert 0 < sum(path.stat().st_size for path in tmp_path.iterdir()) < 1e6
