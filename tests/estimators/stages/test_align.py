from dataclasses import replace

import numpy as np
import pytest

from chanlab.estimators import Budget, Choice, Estimator, find_family
from chanlab.estimators.contract import multipath_channels
from chanlab.estimators.impairment_contract import with_impairments
from chanlab.estimators.stages.offsets import mean_slope, mean_turn
from chanlab.radio import ChannelSet, Scenario, load_scenario, measure

OFFSETS = {
    "timing_offset_ns": {"min": -1000, "max": 1000},
    "frequency_offset_hz": {"min": -1000, "max": 1000},
    "timing_jitter_ns": 100,
    "slot_phase": True,
}


def scenario(**pilots):
    fields = {"name": "s", "grid": {"subcarriers": 144, "slots": 3}, "antennas": 2}
    fields |= {"channel": {"model": "imported"}, "pilots": pilots, "snr_db": [0, 10, 20]}
    return Scenario.model_validate(fields)


@pytest.fixture(scope="module")
def channels():
    return ChannelSet.of(scenario(), multipath_channels(scenario(), 96))


class Flat(Estimator):
    """A user's family: the mean of all pilots, which is right only for one still path."""

    name = "flat"

    def estimate_normalised(self, observation, noise_var):
        mean = observation.values.mean(axis=(3, 4), keepdims=True)
        return mean * np.ones(
            observation.layout.channel_shape((*mean.shape[:2], 2, 2, 48))
        ), noise_var


@pytest.mark.parametrize(
    "pilots",
    [{}, {"period": 2, "offsets": [0], "symbols": [2, 7, 11]}, {"antenna_shift": 2}],
)
def test_the_offsets_of_one_path_are_measured_exactly(pilots):
    layout = scenario(**pilots).layout()
    grid = np.exp(1j * (0.2 * np.arange(14)[:, None] - 0.17 * np.arange(144)))
    values = layout.at_pilots(np.broadcast_to(grid, (1, 1, 2, 14, 144)).astype("c8"))
    assert mean_slope(values, layout) == pytest.approx(-0.17, abs=1e-5)
    assert mean_turn(values, layout)[0] == pytest.approx(0.2, abs=1e-4)


def test_a_users_family_gets_the_offsets_taken_off_and_put_back():
    one_path = ChannelSet.of(scenario(), np.ones((8, 3, 2, 14, 144), np.complex64))
    impaired = with_impairments(one_path, OFFSETS)
    aligned = Flat(scenario(), {"align": True, "guard": False})
    bare = Flat(scenario(), {"guard": False})
    assert measure(aligned.estimate, impaired, [60]).nmse_db < -50
    assert measure(bare.estimate, impaired, [60]).nmse_db > -3


def test_a_users_family_is_guarded_by_default(channels):
    seen = next(channels.at_snr(30))
    found = Flat(scenario()).estimate(seen.observation)
    assert found.warnings[0].startswith("misfit: ")
    assert np.mean(abs(found.channel - seen.truth) ** 2) < 3e-3


def test_behind_align_offsets_hardly_cost_a_fitted_filter(channels):
    def score(section, align):
        seen = with_impairments(channels, section)
        model = find_family("lmmse")(seen.scenario, {"align": align, "guard": False})
        model.fit(seen.take(slice(32, None)), seen.take(slice(24, 32)), Budget())
        return measure(model.estimate, seen.take(slice(24))).nmse_db

    impaired = score(OFFSETS, align=True)
    # The offsets turn the noise too, and so few trajectories leave half a dB to chance.
    assert impaired == pytest.approx(score(None, align=True), abs=0.75)
    assert impaired < score(OFFSETS, align=False) - 6


def test_align_reads_no_later_slot(channels):
    seen = next(with_impairments(channels, OFFSETS).at_snr(10)).observation
    model = Flat(scenario(), {"align": True})
    first_two = replace(seen, values=seen.values[:, :2], noise_var=seen.noise_var[:, :2])
    expected = model.estimate(first_two).channel
    np.testing.assert_allclose(model.estimate(seen).channel[:, :2], expected, atol=1e-5)


def test_a_sweep_searches_align_only_where_there_may_be_offsets():
    lmmse = find_family("lmmse")
    field = load_scenario("field-51rb")
    assert lmmse.stage_space(field) == lmmse.stage_space(scenario())
    assert lmmse.stage_space(field) == {"align": Choice((False, True))}
    assert lmmse(field).settings.align
    assert lmmse.stage_space(load_scenario("demo")) == {}
    assert find_family("delaynet").stage_space(field) == {}


@pytest.mark.parametrize("name", ["graphnet", "channelnet", "cnn", "reflex", "vit", "pfm"])
def test_a_papers_settings_have_no_stages(name):
    paper = find_family(name).paper
    assert (paper["align"], paper["guard"]) == (False, False)
