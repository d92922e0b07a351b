import numpy as np
import pytest
from scipy.linalg import toeplitz
from scipy.special import j0
from sionna.phy.channel.tr38901 import TDL

from chanlab.radio import ChannelSet, load_scenario
from chanlab.radio.profiles import FIXED_TDL, SCALED_TDL, tdl_profile
from chanlab.radio.scenario_file import parse_scenario
from chanlab.simulators import simulate

SYMBOL_S = 0.5e-3 / 14  # at 30 kHz


def tdl(antennas=8, slots=3, scs_khz=30, **channel):
    grid = {"subcarriers": 48, "slots": slots, "scs_khz": scs_khz}
    fields = {"name": "test", "grid": grid, "antennas": antennas, "snr_db": 0}
    return parse_scenario(fields | {"channel": {"model": "tdl", **channel}})


def autocorrelation(values, lags):
    """Along the last axis."""
    size = values.shape[-1]
    return np.array([np.mean(values[..., k:] * values[..., : size - k].conj()) for k in lags])


def over_time(channels):
    """[trajectory, antenna, subcarrier, time], with the slots joined."""
    moved = channels[..., ::8].transpose(0, 2, 4, 1, 3)
    return moved.reshape(*moved.shape[:3], -1)


@pytest.fixture(scope="module")
def fading():
    return simulate(tdl(profiles="TDL-C", delay_spread_ns=500, doppler_hz=600), 120)[0]


@pytest.mark.parametrize("name", [*SCALED_TDL, *FIXED_TDL])
def test_the_tables_are_sionnas(name):
    model = TDL(name[4:], 70e-9 if name in SCALED_TDL else None, 3.5e9, precision="double")
    profile = tdl_profile(name, 70)
    np.testing.assert_allclose(profile.delays_s, model.delays, rtol=1e-9)
    np.testing.assert_allclose(profile.total_powers, model.mean_powers, rtol=1e-9)
    assert profile.los_power == pytest.approx(float(model.mean_power_los) if model.los else 0)


def test_mean_power_is_one_and_the_fading_is_rayleigh(fading):
    power = np.abs(fading) ** 2
    assert power.mean() == pytest.approx(1, abs=0.04)
    assert (power < 0.1).mean() == pytest.approx(1 - np.exp(-0.1), abs=0.01)


def test_time_correlation_is_jakes_across_slot_borders(fading):
    lags = np.arange(0, 36, 3)
    measured = autocorrelation(over_time(fading), lags)
    expected = j0(2 * np.pi * 600 * lags * SYMBOL_S)
    np.testing.assert_allclose(measured / measured[0], expected, atol=0.04)


def test_frequency_correlation_is_the_transform_of_the_profile(fading):
    model = TDL("C", 500e-9, 3.5e9)
    lags = np.arange(0, 40, 4)
    phases = np.outer(lags * 30e3, model.delays.numpy())
    measured = autocorrelation(fading[:, :, :, ::7], lags)
    expected = np.exp(-2j * np.pi * phases) @ model.mean_powers.numpy()
    np.testing.assert_allclose(measured / measured[0], expected, atol=0.04)


def test_the_line_of_sight_turns_at_seven_tenths_of_the_doppler():
    channels, _ = simulate(tdl(2, profiles="TDL-D", delay_spread_ns=30, doppler_hz=600), 100)
    los = float(TDL("D", 30e-9, 3.5e9).mean_power_los)
    lags = np.arange(0, 36, 3)
    angles = 2 * np.pi * 600 * lags * SYMBOL_S
    expected = los * np.exp(0.7j * angles) + (1 - los) * j0(angles)
    np.testing.assert_allclose(autocorrelation(over_time(channels), lags), expected, atol=0.06)


def test_no_doppler_and_no_delay_spread_give_a_constant():
    channels, _ = simulate(tdl(1, profiles="TDL-A", delay_spread_ns=0, doppler_hz=0), 1)
    np.testing.assert_allclose(channels, channels.flat[0], rtol=1e-5)


def test_each_record_describes_its_own_trajectory():
    scenario = tdl(16, 1, [15, 120], profiles="TDL-B", delay_spread_ns=500, doppler_hz=[20, 200])
    channels, conditions = simulate(scenario, 24)
    assert set(conditions["scs_khz"]) == {15, 120}
    for channel, record in zip(channels, conditions, strict=True):
        step = np.mean(np.abs(np.diff(channel, axis=2)) ** 2)
        angle = 2 * np.pi * record["doppler_hz"] * SYMBOL_S * 30 / record["scs_khz"]
        assert 0.4 < step / (2 - 2 * j0(angle)) < 2.5


@pytest.mark.parametrize("snr_db", [-5, 20])
def test_ls_at_the_pilots_scores_minus_the_snr(fading, snr_db):
    scenario = tdl(profiles="TDL-C", delay_spread_ns=500, doppler_hz=600)
    error = power = 0
    for batch in ChannelSet.of(scenario, fading).at_snr(snr_db):
        truth = batch.observation.layout.at_pilots(batch.truth)
        error += np.sum(np.abs(batch.observation.values - truth) ** 2)
        power += np.sum(np.abs(truth) ** 2)
    assert 10 * np.log10(error / power) == pytest.approx(-snr_db, abs=0.2)


def test_draws_cover_the_scenarios_ranges():
    _, conditions = simulate(load_scenario("demo"), 60)
    assert set(conditions["profile"]) == {"TDL-A", "TDL-B", "TDL-C"}
    assert 10 <= conditions["delay_spread_ns"].min() < 50
    assert 200 < conditions["doppler_hz"].max() <= 250


@pytest.mark.parametrize(("level", "alpha"), [("Low", 0), ("Medium-A", 0.3), ("high", 0.9)])
def test_antenna_correlation_is_that_of_ts_38_101_4(level, alpha):
    scenario = tdl(4, 1, 240, profiles="TDL-C300", doppler_hz=50_000, antenna_correlation=level)
    by_antenna = simulate(scenario, 100)[0].swapaxes(0, 2).reshape(4, -1)
    measured = by_antenna @ by_antenna.conj().T / by_antenna.shape[1]
    expected = toeplitz([1, alpha ** (1 / 9), alpha ** (4 / 9), alpha])
    np.testing.assert_allclose(measured, expected, atol=0.07)


def test_a_speed_is_a_doppler_shift():
    by_speed, conditions = simulate(tdl(profiles="TDL-A30", speed_kmh=90, carrier_ghz=3.5), 1)
    assert conditions["doppler_hz"] == pytest.approx([291.87], abs=0.01)
    by_doppler, _ = simulate(tdl(profiles="TDL-A30", doppler_hz=291.87), 1)
    np.testing.assert_allclose(by_speed, by_doppler, atol=1e-3)


def test_an_own_profile_puts_its_powers_at_its_delays():
    sample_ns = 1e9 / (48 * 30e3)
    echo = {"name": "echo", "delays_ns": [0, 3 * sample_ns], "powers_db": [0, -6], "los_db": 0}
    channels, conditions = simulate(tdl(profiles=echo, doppler_hz=2000), 30)
    powers = np.mean(np.abs(np.fft.ifft(channels)) ** 2, axis=(0, 1, 2, 3))
    np.testing.assert_allclose(powers[[0, 3]], np.array([2, 0.251]) / 2.251, rtol=0.07)
    assert np.delete(powers, [0, 3]).max() < 1e-10
    assert set(conditions["profile"]) == {"echo"}
