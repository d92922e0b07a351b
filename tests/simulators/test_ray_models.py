import numpy as np
import pytest

from chanlab.radio import ChannelSet, load_scenario
from chanlab.radio.channels import ray_recorder
from chanlab.radio.scenario_file import parse_scenario
from chanlab.simulators import simulate
from chanlab.simulators.limit import limit_errors

CHANNELS = [
    {"model": "cdl", "profiles": ["CDL-C", "CDL-E"], "delay_spread_ns": [30, 300]},
    {"model": "uma", "line_of_sight": True},
    {"model": "umi", "indoor_probability": 0.5},
    {"model": "rma", "line_of_sight": False},
]


def scenario_of(channel, **fields):
    return parse_scenario(
        {
            "name": "test",
            "grid": {"subcarriers": 48, "symbols": 7, "slots": 2, "scs_khz": [30, 60]},
            "antennas": {"polarisations": 2, "columns": 4, "rows": 3},
            "pilots": {"symbols": [0, 2, 4, 6], "period": 1, "offsets": 0},
            "channel": {"carrier_ghz": 3.5, "speed_kmh": [30, 300]} | channel,
            "snr_db": 70,
        }
        | fields
    )


@pytest.mark.parametrize("channel", CHANNELS, ids=lambda channel: channel["model"])
def test_the_recorded_rays_span_the_channel(channel):
    """A wrong delay, direction or Doppler shift would leave an error far above this noise."""
    scenario = scenario_of(channel)
    channels, conditions = simulate(scenario, 4)
    np.testing.assert_allclose(np.mean(np.abs(channels) ** 2, axis=(1, 2, 3, 4)), 1, rtol=1e-5)
    assert limit_errors(ChannelSet.of(scenario, channels, conditions)).nmse_db < -75
    if "line_of_sight" in channel:
        assert set(conditions["line_of_sight"]) == {channel["line_of_sight"]}


@pytest.mark.parametrize("channel", CHANNELS[:2], ids=lambda channel: channel["model"])
def test_the_recorded_powers_predict_the_correlations(channel):
    channels, conditions = simulate(scenario_of(channel), 30)
    rays = conditions["rays"]
    per_subcarrier = -rays["delay_ns"] * conditions["scs_khz"][:, None] * 1e-6
    grid = channels.reshape(30, 2, 2, 4, 3, 7, 48)
    for axis, lag, cycles in [
        (3, 2, rays["per_column"]),
        (4, 2, rays["per_row"]),
        (5, 6, rays["per_symbol"]),
        (6, 20, per_subcarrier),
    ]:
        along = np.moveaxis(grid, axis, 1)
        measured = (along[:, lag:] * along[:, :-lag].conj()).reshape(30, -1).mean(axis=1)
        predicted = (rays["power"] * np.exp(2j * np.pi * lag * cycles)).sum(axis=1)
        assert np.vdot(predicted, measured) / np.vdot(predicted, predicted) == pytest.approx(
            1, abs=0.15
        )


def test_rays_have_the_delay_spread_and_the_speed_that_were_asked_for():
    channel = {"model": "cdl", "profiles": "CDL-B", "delay_spread_ns": 250, "element": "omni"}
    _, conditions = simulate(scenario_of(channel, antennas=1), 4)
    for record in conditions:
        rays = record["rays"]
        spread = np.sqrt(np.cov(rays["delay_ns"], aweights=rays["power"], ddof=0))
        assert spread == pytest.approx(250, rel=0.01)
        assert rays["delay_ns"].max() == pytest.approx(4.7834 * 250, rel=1e-3)
        fastest_hz = np.abs(rays["per_symbol"]).max() * 14e3 * record["scs_khz"] / 15
        assert 0.85 < fastest_hz / (record["speed_kmh"] / 3.6 * 3.5e9 / 2.998e8) < 1.001


def test_the_same_shard_twice_and_in_chunks_of_time(monkeypatch):
    scenario = scenario_of(CHANNELS[2])
    channels, conditions = simulate(scenario, 2)
    again = simulate(scenario, 2)
    assert (channels.tobytes(), conditions.tobytes()) == (again[0].tobytes(), again[1].tobytes())
    monkeypatch.setattr(ray_recorder, "_CHUNK_VALUES", 100)
    np.testing.assert_allclose(simulate(scenario, 2)[0], channels, atol=1e-5)


def test_uma_delay_spreads_follow_table_7_5_6():
    fields = load_scenario("uma-128").model_dump() | {"antennas": 1}
    fields["channel"]["element"] = "omni"
    _, conditions = simulate(parse_scenario(fields), 200)
    logs = np.log10(conditions["delay_spread_ns"] * 1e-9)
    assert logs.mean() == pytest.approx(-6.45, abs=0.12)
    assert logs.std() == pytest.approx(0.39, abs=0.08)
