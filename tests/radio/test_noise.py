"""The noise variance, from the pilots alone."""

import numpy as np
import pytest

from chanlab.radio import Observation, Scenario
from chanlab.radio.noise import estimate_noise_var


def test_a_late_path_inside_a_long_prefix_is_not_taken_for_noise():
    wifi = {
        "name": "wifi",
        "grid": {"subcarriers": 240, "symbols": 1, "scs_khz": 312.5, "cyclic_prefix_ns": 800},
        "pilots": {"symbols": [0], "period": 1, "offsets": [0]},
        "channel": {"model": "tdl", "profiles": ["TDL-A"], "delay_spread_ns": 50, "doppler_hz": 5},
        "snr_db": [20],
    }
    layout = Scenario.model_validate(wifi).layout()
    path = np.exp(-2j * np.pi * 700e-9 * 312.5e3 * np.arange(240))
    noise = np.random.default_rng(0).normal(size=(20, 1, 1, 1, 240, 2)) @ [1, 1j] * 0.005**0.5
    found = estimate_noise_var(Observation((path + noise).astype(np.complex64), layout, None))
    assert found.mean() == pytest.approx(0.01, rel=0.1)
