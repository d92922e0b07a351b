from dataclasses import replace

import numpy as np
import pytest
from scipy.special import j0

from chanlab.radio import ChannelSet, load_scenario
from chanlab.radio.profiles import tdl_profile
from chanlab.radio.scenario_file import parse_scenario
from chanlab.simulators import simulate
from chanlab.simulators.limit import expected_limit_errors, limit_errors, limit_kind

SMALL = {
    "name": "small",
    "grid": {"subcarriers": 12, "symbols": 4, "slots": 3, "unused_subcarriers": [4]},
    "antennas": 2,
    "pilots": {"symbols": [0, 2], "period": 6, "offsets": [0], "antenna_shift": 1},
    "snr_db": [0, 25],
}
TDL = {"delay_spread_ns": 800, "doppler_hz": 900, "antenna_correlation": 0.6}
CDL = {"model": "cdl", "profiles": "CDL-D", "delay_spread_ns": 800, "doppler_hz": 900}


def simulated(fields, count):
    scenario = parse_scenario(fields)
    return ChannelSet.of(scenario, *simulate(scenario, count))


def dense_filter(channels, covariance, noise_var=lambda thermal: thermal):
    """One trajectory's measured and expected errors, [snr, slot], from the whole covariance.

    `noise_var` gives each element's noise variance from the thermal one.
    """
    shape, layout = channels.scenario.trajectory_shape, channels.layouts[0]
    index = np.arange(np.prod(shape)).reshape(shape)
    measured, expected = np.zeros((2, len(channels.scenario.snr_db), shape[0]))
    for row, snr_db in enumerate(channels.scenario.snr_db):
        batch = next(channels.at_snr(snr_db))
        noise = np.broadcast_to(noise_var(10 ** (-snr_db / 10)), index.size)
        for slot in range(shape[0]):
            seen = layout.at_pilots(index[None])[0, : slot + 1].ravel()
            wanted = index[slot][..., layout.used].ravel()
            cross = covariance[np.ix_(wanted, seen)]
            noisy = covariance[np.ix_(seen, seen)] + np.diag(noise[seen])
            weights = cross @ np.linalg.inv(noisy)
            miss = weights @ batch.observation.values[0, : slot + 1].ravel()
            measured[row, slot] = np.sum(np.abs(miss - batch.truth.ravel()[wanted]) ** 2)
            expected[row, slot] = (covariance[wanted, wanted].sum() - np.vdot(cross, weights)).real
    return measured, expected


def coordinates(scenario):
    slot, antenna, symbol, subcarrier = np.indices(scenario.trajectory_shape).reshape(4, -1)
    return slot * scenario.grid.symbols + symbol, antenna, subcarrier


@pytest.mark.parametrize(
    ("profile", "spread_ns", "doppler_hz", "expected_db"),
    [
        ("TDL-A", 3, 5, [-19.20, -28.11, -37.15]),
        ("TDL-A", 300, 200, [-10.42, -17.90, -26.38]),
        ("TDL-C", 100, 100, [-12.23, -19.68, -28.26]),
    ],
)
def test_closed_form_on_siso_51rb(profile, spread_ns, doppler_hz, expected_db):
    channel = {"profiles": profile, "delay_spread_ns": spread_ns, "doppler_hz": doppler_hz}
    channels = simulated(load_scenario("siso-51rb").model_dump() | {"channel": channel}, 1)
    errors = expected_limit_errors(channels, [-5, 5, 15])
    np.testing.assert_allclose(errors.by_snr_db, expected_db, atol=0.05)


@pytest.mark.parametrize(
    ("preset", "profile", "speed_kmh", "alpha", "after_1_2_10_slots_db"),
    [
        ("miso-2p", "TDL-A30", 30, 0, [-25.63, -27.32, -28.35]),
        ("miso-2p", "TDL-B100", 90, 0.3, [-22.50, -25.10, -25.93]),
        ("miso-2p", "TDL-C300", 300, 0.9, [-4.97, -6.94, -8.90]),
        ("miso-4p", "TDL-A30", 30, 0, [-27.54, -29.51, -30.79]),
        ("miso-4p", "TDL-B100", 90, 0.3, [-25.45, -27.29, -28.06]),
        ("miso-4p", "TDL-C300", 300, 0.9, [-21.38, -23.34, -23.87]),
    ],
)
def test_closed_form_on_miso(preset, profile, speed_kmh, alpha, after_1_2_10_slots_db):
    fields = load_scenario(preset).model_dump()
    fields["grid"]["scs_khz"] = 15
    fields["channel"] |= {"profiles": profile, "speed_kmh": speed_kmh, "antenna_correlation": alpha}
    errors = expected_limit_errors(simulated(fields, 1), [15])
    np.testing.assert_allclose(errors.by_slot_db[[0, 1, 9]], after_1_2_10_slots_db, atol=0.05)


@pytest.mark.parametrize("shift", [0, 1])
@pytest.mark.parametrize("name", ["TDL-C", "TDL-D"])
def test_the_tap_filter_equals_a_dense_one(name, shift):
    pilots = SMALL["pilots"] | {"antenna_shift": shift}
    channels = simulated(SMALL | {"pilots": pilots, "channel": TDL | {"profiles": name}}, 1)
    step, antenna, subcarrier = (np.subtract.outer(x, x) for x in coordinates(channels.scenario))
    profile, angle = tdl_profile(name, 800), 2 * np.pi * 900 * step * 0.5e-3 / 14
    taps = np.exp(-2j * np.pi * subcarrier[..., None] * 30e3 * profile.delays_s)
    covariance = j0(angle) * 0.6 ** np.abs(antenna) * (taps @ profile.powers)
    covariance += profile.los_power * np.exp(0.7j * angle)
    measured, expected = dense_filter(channels, covariance)
    np.testing.assert_allclose(limit_errors(channels).error[:, 0], measured, rtol=2e-3)
    np.testing.assert_allclose(expected_limit_errors(channels).error[:, 0], expected, rtol=2e-3)


@pytest.mark.parametrize("shift", [0, 1])
def test_the_ray_filter_equals_a_dense_one(shift):
    fields = {
        "antennas": {"polarisations": 2, "columns": 2},
        "pilots": SMALL["pilots"] | {"antenna_shift": shift},
        "channel": CDL | {"carrier_ghz": 3.5},
    }
    channels = simulated(SMALL | fields, 1)
    rays = channels.conditions[0]["rays"]
    step, antenna, subcarrier = coordinates(channels.scenario)
    cycles = np.outer(step, rays["per_symbol"]) + np.outer(antenna % 2, rays["per_column"])
    responses = np.exp(2j * np.pi * (cycles - np.outer(subcarrier * 30e-6, rays["delay_ns"])))
    covariance = (responses * rays["power"]) @ responses.conj().T
    measured, _ = dense_filter(channels, covariance * np.equal.outer(antenna // 2, antenna // 2))
    np.testing.assert_allclose(limit_errors(channels).error[:, 0], measured, rtol=2e-3)
    assert expected_limit_errors(channels) is None


@pytest.mark.parametrize("profiles", [["TDL-A", "TDL-C"], ["TDL-E"]])
def test_the_measured_limit_averages_to_the_closed_form(profiles):
    grid = {"subcarriers": 48, "symbols": 4, "slots": 3, "scs_khz": [15, 30]}
    channel = TDL | {"profiles": profiles, "antenna_correlation": [0, 0.9]}
    channels = simulated(SMALL | {"grid": grid, "antennas": 4, "channel": channel}, 600)
    measured, expected = limit_errors(channels), expected_limit_errors(channels)
    np.testing.assert_allclose(measured.by_snr_db, expected.by_snr_db, atol=0.3)
    np.testing.assert_allclose(measured.by_slot_db, expected.by_slot_db, atol=0.3)


@pytest.mark.parametrize(
    "wrong", [{"delay_spread_ns": 400}, {"doppler_hz": 2000}, {"antenna_correlation": 0.99}]
)
def test_other_statistics_do_worse_on_the_same_noise(wrong):
    channels = simulated(SMALL | {"channel": TDL | {"profiles": "TDL-B"}}, 40)
    misled = channels.conditions.copy()
    for key, value in wrong.items():
        misled[key] = value
    _, high = limit_errors(channels).difference_db(
        limit_errors(replace(channels, conditions=misled))
    )
    assert high < 0


def test_kinds():
    kinds = [limit_kind(load_scenario(name)) for name in ("miso-2p", "siso-51rb", "uma-128")]
    assert kinds == ["limit", "reference", "reference"]
    imported = parse_scenario(SMALL | {"channel": {"model": "imported"}})
    assert limit_kind(imported) is None
    assert limit_errors(ChannelSet.of(imported, np.ones((1, *imported.trajectory_shape)))) is None
    huge = {"grid": {"subcarriers": 3300}, "antennas": 64, "channel": TDL | {"profiles": "TDL-A"}}
    assert limit_kind(parse_scenario(SMALL | huge)) is None
