"""The limit under impairments, against a dense filter that is given the whole covariance."""

import numpy as np
import pytest
from scipy.special import j0

from chanlab.radio.profiles import tdl_profile
from chanlab.simulators.limit import expected_limit_errors, limit_errors
from tests.simulators.test_limit import CDL, SMALL, TDL, coordinates, dense_filter, simulated

SYMBOL_S = 0.5e-3 / 14
OFFSETS = {
    "timing_offset_ns": {"min": 500, "max": 1000},
    "frequency_offset_hz": -800,
    "timing_jitter_ns": 200,
    "slot_phase": True,
    "prg_size": 1,
}
NOISES = {"interferer": {"rb": 1, "inr_db": 15}, "spur": {"power_db": 5}}


def impaired(shift, **fields):
    # Every subcarrier has a pilot of some antenna, so the spur falls on one.
    pilots = {"symbols": [0, 2], "period": 1 + shift, "offsets": 0, "antenna_shift": shift}
    grid = {"subcarriers": 24, "symbols": 3, "slots": 2}
    return simulated(
        SMALL | {"grid": grid, "pilots": pilots, "impairments": OFFSETS | NOISES} | fields, 1
    )


def dense_impaired_filter(channels, covariance):
    drawn = channels.distortion()
    step, _, subcarrier = coordinates(channels.scenario)
    slot = step // 3
    delay_s = 1e-9 * (drawn.timing_offset_ns[0] + drawn.timing_jitter_ns[0, slot])
    cycles = -800 * SYMBOL_S * step - 30e3 * (subcarrier - 12) * delay_s
    constant = drawn.slot_phase_rad[0, slot] + drawn.precoder_phase_rad[0, subcarrier // 12]
    phases = np.exp(2j * np.pi * cycles + 1j * constant)
    interfered = subcarrier // 12 == int(2 * drawn.interferer_place[0])
    spur = subcarrier == int(24 * drawn.spur_place[0])

    def noise_var(thermal):
        return thermal * (1 + 10**1.5 * interfered) + 10**0.5 * spur

    return dense_filter(channels, covariance * np.outer(phases, phases.conj()), noise_var)


@pytest.mark.parametrize("shift", [0, 1])
@pytest.mark.parametrize("name", ["TDL-C", "TDL-D"])
def test_the_tap_filter_equals_a_dense_one(name, shift):
    channels = impaired(shift, channel=TDL | {"profiles": name})
    step, antenna, subcarrier = (np.subtract.outer(x, x) for x in coordinates(channels.scenario))
    profile = tdl_profile(name, 800)
    angle = 2 * np.pi * 900 * step * SYMBOL_S
    taps = np.exp(-2j * np.pi * subcarrier[..., None] * 30e3 * profile.delays_s)
    covariance = j0(angle) * 0.6 ** np.abs(antenna) * (taps @ profile.powers)
    covariance += profile.los_power * np.exp(0.7j * angle)
    measured, expected = dense_impaired_filter(channels, covariance)
    np.testing.assert_allclose(limit_errors(channels).error[:, 0], measured, rtol=2e-3)
    np.testing.assert_allclose(expected_limit_errors(channels).error[:, 0], expected, rtol=2e-3)


@pytest.mark.parametrize("shift", [0, 1])
def test_the_ray_filter_equals_a_dense_one(shift):
    channels = impaired(shift, channel=CDL | {"carrier_ghz": 3.5})
    rays = channels.conditions[0]["rays"]
    step, antenna, subcarrier = coordinates(channels.scenario)
    cycles = np.outer(step, rays["per_symbol"]) + np.outer(antenna, rays["per_column"])
    responses = np.exp(2j * np.pi * (cycles - np.outer(subcarrier * 30e-6, rays["delay_ns"])))
    measured, _ = dense_impaired_filter(channels, (responses * rays["power"]) @ responses.conj().T)
    np.testing.assert_allclose(limit_errors(channels).error[:, 0], measured, rtol=2e-3)


def test_the_measured_limit_averages_to_the_closed_form_and_only_noise_costs():
    fields = SMALL | {
        "grid": {"subcarriers": 36, "symbols": 4},
        "channel": TDL | {"profiles": "TDL-A"},
    }
    clean, turned, noisy = (
        simulated(fields | {"impairments": section}, 400)
        for section in (None, OFFSETS, OFFSETS | NOISES)
    )
    measured = limit_errors(noisy)
    np.testing.assert_allclose(measured.by_snr_db, expected_limit_errors(noisy).by_snr_db, atol=0.3)
    clean_db = limit_errors(clean).nmse_db
    assert limit_errors(turned).nmse_db == pytest.approx(clean_db, abs=0.2)
    assert measured.nmse_db > clean_db + 1
