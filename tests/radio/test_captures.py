import io

import numpy as np
import pytest

from chanlab.errors import InputError
from chanlab.estimators.families.ls import LeastSquares
from chanlab.estimators.families.practical import Practical
from chanlab.radio import Errors, Estimate, Observation, Scenario, measure
from chanlab.radio.arrays import energy, to_db, white_noise
from chanlab.radio.captures import Capture, CapturedSet, estimate_capture_noise, on_grid
from chanlab.radio.measures import UNRESOLVED_DB

COMB = {"symbols": [2, 11], "period": 2, "offsets": [0]}
PAIRS = {"symbols": [2, 11], "period": 6, "offsets": [0, 1]}


def noisy_scenario(pilots=COMB, impairments=None, **grid):
    return Scenario(
        name="x",
        snr_db=[5],
        grid={"subcarriers": 144, "scs_khz": 30} | grid,
        antennas=2,
        pilots=pilots,
        channel={"model": "imported", "noisy": True},
        impairments=impairments,
    )


def paths(scenario, count, rng, timing_s=1e-6, turn=0.0):
    """Twelve paths of 150 ns with a timing of each slot's own, at unit power."""
    slots, antennas, symbols, width = scenario.trajectory_shape
    delays = rng.exponential(150e-9, (count, 1, 12, 1))
    delays = delays + rng.uniform(-timing_s, timing_s, (count, slots, 1, 1))
    h = white_noise(rng, (count, 1, antennas, 12)) @ np.exp(
        -2j * np.pi * delays * 30e3 * np.arange(width)
    )
    h = h[:, :, :, None] * np.exp(1j * turn * np.arange(symbols))[:, None] * scenario.layout().used
    return (h / np.sqrt(scenario.layout().mean_power(h))[:, None, None, None, None]).astype("c8")


def captured(scenario, values, measured, noise_var=None):
    estimated = np.full(len(values), noise_var is None)
    if noise_var is None:
        noise_var = estimate_capture_noise(values, measured, scenario.layout())
    capture = Capture(measured, np.broadcast_to(noise_var, len(values)), estimated)
    return CapturedSet.of_capture(scenario, values, capture)


def true_db(estimate, values, truth, places, layout, noise_var):
    found = estimate(Observation(layout.at_pilots(values), layout, noise_var)).channel
    return to_db(energy((found - truth) * places, 0) / energy(truth * places, 0))


def despread(values, layout):
    pilots = layout.at_pilots(values)
    means = (pilots[..., ::2] + pilots[..., 1::2]) / 2
    return on_grid(Observation(means.repeat(2, axis=-1), layout))


@pytest.mark.parametrize(
    "scenario",
    [
        noisy_scenario(),
        noisy_scenario(PAIRS),
        noisy_scenario(slots=2, unused_subcarriers=[0, 1, 2, 70, 71, 72, 143]),
    ],
    ids=["comb", "pairs", "gaps"],
)
@pytest.mark.parametrize("snr_db", [0, 30])
def test_the_noise_estimate_is_unbiased_whatever_the_timing_and_level(scenario, snr_db):
    rng, layout = np.random.default_rng(0), scenario.layout()
    truth = paths(scenario, 200, rng, timing_s=3e-6)
    noise_var = 10 ** rng.uniform(-0.3, 0.3, 200) / 10 ** (snr_db / 10)
    noise = white_noise(rng, truth.shape) * np.sqrt(noise_var)[:, None, None, None, None]
    values = np.where(layout.pilot_mask, 1e4 * (truth + noise), 77)
    ratio = estimate_capture_noise(values, layout.pilot_mask, layout) / (1e8 * noise_var)
    assert ratio.std() < 0.15
    assert ratio.mean() == pytest.approx(1, abs=3 * ratio.std() / 200**0.5)


def test_the_noise_estimate_leaves_out_interferers_spurs_and_precoder_edges():
    scenario = noisy_scenario(impairments={"prg_size": 4}, subcarriers=288)
    rng, layout = np.random.default_rng(1), scenario.layout()
    truth = paths(scenario, 60, rng) * np.exp(6j * rng.uniform(size=6)).repeat(48)
    noise_var = np.full(288, 0.01)
    noise_var[60:84] = 1
    noise_var[200] = 3
    values = truth + white_noise(rng, truth.shape) * np.sqrt(noise_var)
    found = estimate_capture_noise(values, layout.pilot_mask, layout)
    assert found.mean() == pytest.approx(0.01, rel=0.04)


def test_pilots_too_sparse_to_show_the_noise_are_refused():
    scenario = noisy_scenario({"symbols": [2], "period": 48, "offsets": [0]})
    layout = scenario.layout()
    with pytest.raises(InputError, match="give the noise variance"):
        estimate_capture_noise(
            paths(scenario, 1, np.random.default_rng(0)), layout.pilot_mask, layout
        )


@pytest.mark.parametrize("family", [LeastSquares, Practical])
@pytest.mark.parametrize("kind", ["pilots", "dense", "despread"])
def test_a_blind_score_is_the_true_one_at_the_measured_places(family, kind):
    scenario = noisy_scenario()
    rng, layout = np.random.default_rng(2), scenario.layout()
    truth = paths(scenario, 120, rng, timing_s=1e-7)
    values = truth + 0.3**0.5 * white_noise(rng, truth.shape)
    if kind == "despread":
        values = despread(values, layout)
        truth = despread(truth, layout)
    measured = layout.pilot_mask | (kind == "dense")
    estimate = family(scenario).estimate
    errors = measure(estimate, captured(scenario, 50 * values, measured))
    wanted_db = true_db(estimate, values, truth, measured, layout, 0.3)
    assert errors.score_kind == "blind"
    assert errors.resolved
    assert errors.nmse_db == pytest.approx(wanted_db, abs=0.6)


@pytest.fixture(scope="module")
def flat():
    """Flat channels in noise: their mean is an estimate with almost no error."""
    scenario = noisy_scenario()
    shape = (40, *scenario.trajectory_shape)
    return scenario, 1 + 0.5 * white_noise(np.random.default_rng(3), shape)


def mean_plus(offset):
    def estimate(seen):
        level = seen.values.mean(axis=(2, 3, 4), keepdims=True) + offset
        channel = np.broadcast_to(level, seen.layout.channel_shape(seen.values.shape))
        return Estimate(channel, 0 * level.real, seen.noise_var)

    return estimate


@pytest.mark.parametrize("given", [None, 0.25, 0.28])
def test_an_unresolved_score_gives_a_bound_and_still_ranks(flat, given):
    scenario, values = flat
    captures = captured(scenario, values, scenario.layout().pilot_mask, given)
    better, worse = (measure(mean_plus(offset), captures) for offset in (0, 0.02))
    assert not better.resolved
    low, high = better.interval_db()
    assert low == UNRESOLVED_DB
    assert to_db(0.25 / 288) < high < -10
    assert -50 < better.nmse_db < worse.nmse_db
    assert better.difference_db(worse)[1] < 0
    assert np.isfinite(better.by_slot_db).all()


def test_a_wrong_given_variance_widens_the_interval_to_hold_the_truth(flat):
    scenario, values = flat
    captures = captured(scenario, values, scenario.layout().pilot_mask, 0.22)
    low, high = measure(mean_plus(0.2), captures).interval_db()
    assert low < to_db(0.04) < high


def test_empty_samples_and_dead_antennas_do_not_spoil_a_score(flat):
    scenario, values = flat
    values = values.copy()
    values[:3] = 0
    values[3:, :, 1] = 0
    captures = captured(scenario, values, scenario.layout().pilot_mask)
    errors = measure(LeastSquares(scenario).estimate, captures)
    assert errors.nmse_db == pytest.approx(to_db(0.25), abs=0.4)
    assert np.isfinite(captures.take(slice(4)).draw(np.random.default_rng(0), 8).truth).all()


def test_errors_are_stored_with_their_kind_and_old_ones_still_load(flat):
    def through_a_file(arrays):
        file = io.BytesIO()
        np.savez(file, **arrays)
        return Errors.from_arrays(np.load(io.BytesIO(file.getvalue())))

    scenario, values = flat
    blind = measure(mean_plus(0.2), captured(scenario, values, scenario.layout().pilot_mask, 0.22))
    assert through_a_file(blind.to_arrays()).interval_db() == blind.interval_db()
    old = through_a_file({"format": 1, "snr_db": [5], "error": blind.error, "power": blind.power})
    assert old.score_kind == "truth"
    with pytest.raises(ValueError, match="cannot be paired"):
        old.difference_db(blind)


@pytest.mark.parametrize("shared", [False, True])
def test_the_noise_of_training_labels_is_independent_of_the_observation(flat, shared):
    scenario, values = flat
    layout = scenario.layout()
    values = despread(values, layout) if shared else values
    batch = captured(scenario, values, layout.pilot_mask, 0.25).draw(np.random.default_rng(0), 100)
    seen = batch.observation.values
    labels = layout.at_pilots(batch.truth)
    seen, labels = (each - each.mean(axis=(2, 3, 4), keepdims=True) for each in (seen, labels))
    assert abs((seen * labels.conj()).mean()) < 0.015
    stated = batch.observation.noise_var.mean() / (2 if shared else 1)
    assert seen.var() == pytest.approx(stated, rel=0.04)


def test_labels_between_the_pilots_follow_timing_and_frequency_offsets():
    scenario = noisy_scenario()
    rng, layout = np.random.default_rng(4), scenario.layout()
    truth = paths(scenario, 8, rng, timing_s=3e-6, turn=0.25)
    batch = captured(scenario, truth * layout.pilot_mask, layout.pilot_mask, 0.0).draw(rng, 8)
    assert (batch.labelled == layout.pilot_mask).all()
    assert to_db(np.mean(abs(batch.truth - truth[batch.positions]) ** 2)) < -30


def test_captures_refuse_what_needs_the_truth(flat):
    scenario, values = flat
    captures = captured(scenario, values, scenario.layout().pilot_mask)
    with pytest.raises(InputError, match="needs the true channels"):
        captures.clean(scenario.layout())
    with pytest.raises(InputError, match="their own SNR"):
        measure(mean_plus(0), captures, [20])
    with pytest.raises(InputError, match="not measured at all of these pilots"):
        measure(mean_plus(0), captures.through([noisy_scenario(PAIRS).layout()]))
