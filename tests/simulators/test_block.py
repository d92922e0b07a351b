import numpy as np
import pytest
from scipy.linalg import toeplitz
from scipy.special import erfc, j0

from chanlab.pipelines.reproduce.paper import variant
from chanlab.radio import ChannelSet, Estimate, load_scenario
from chanlab.radio.arrays import white_noise
from chanlab.radio.block import BlockLayout
from chanlab.radio.block.bases import Basis
from chanlab.radio.block.design import predict
from chanlab.simulators import simulate
from chanlab.simulators.block_link import bit_error_rates, equalise
from chanlab.simulators.limit import expected_limit_errors, limit_errors, limit_kind

PRESET = load_scenario("otfs-128x16")
SMALL = variant(PRESET, "small", grid={"rows": 16}, pilots={"rows": 8})
# NMSE in dB at 10, 20 and 30 dB SNR, by speed, worked out apart from this code.
LIMITS = {
    125: [-21.68, -30.89, -40.32],
    250: [-20.27, -29.53, -38.98],
    500: [-18.47, -27.81, -37.21],
}


def closed_form(scenario, doppler_hz, snr_db):
    conditions = np.array([(doppler_hz,)], dtype=[("doppler_hz", "f8")])
    return expected_limit_errors(ChannelSet.of(scenario, [None], conditions), snr_db).by_snr_db


@pytest.mark.parametrize("speed_kmh", LIMITS)
def test_the_presets_limit(speed_kmh):
    doppler_hz = speed_kmh / 3.6 * 4e9 / 299_792_458
    found = closed_form(PRESET, doppler_hz, [10, 20, 30])
    assert found == pytest.approx(LIMITS[speed_kmh], abs=0.05)


def test_the_limit_is_wiener_interpolation_between_the_pilots_samples():
    scenario = variant(SMALL, "unequal", channel={"tap_powers_db": [0, -10]})
    jakes, error = toeplitz(j0(2 * np.pi * 900 * np.arange(256) / 240e3)), 0
    for delay, power in enumerate([10 / 11, 1 / 11]):
        seen = 8 + delay + 16 * np.arange(16)
        cross = power * jakes[seen]
        weights = np.linalg.solve(cross[:, seen] + 0.01 / 11 * np.eye(16), cross)
        error += power - (weights * cross).sum() / 256
    assert closed_form(scenario, 900, [20]) == pytest.approx(10 * np.log10(error), abs=1e-3)


@pytest.fixture(scope="module")
def channels():
    scenario = variant(SMALL, "unequal", channel={"tap_powers_db": [0, -3, -3, -9]})
    return ChannelSet.of(scenario, *simulate(scenario, 150))


def test_taps_have_their_powers_and_jakes_correlation(channels):
    powers = np.mean(np.abs(channels.source) ** 2, axis=(0, 2))
    assert powers == pytest.approx(np.array([1, 0.5, 0.5, 0.125]) / 2.125, rel=0.15)
    for doppler_hz in np.unique(channels.conditions["doppler_hz"]):
        taps = channels.source[channels.conditions["doppler_hz"] == doppler_hz]
        found = np.mean(taps[..., 50:] * taps[..., :-50].conj()) / np.mean(np.abs(taps) ** 2)
        assert found == pytest.approx(j0(2 * np.pi * doppler_hz * 50 / 240e3), abs=0.1)


def test_the_limit_on_observations_meets_its_closed_form(channels):
    measured, expected = (f(channels, [10, 30]) for f in (limit_errors, expected_limit_errors))
    assert measured.by_snr_db == pytest.approx(expected.by_snr_db, abs=0.4)


def test_where_the_payload_reaches_the_pilots_it_is_only_a_reference():
    ofdm = variant(SMALL, "ofdm", grid={"modulation": "ofdm"}, pilots={"columns": "all"})
    assert (limit_kind(SMALL), limit_kind(ofdm)) == ("limit", "reference")
    wide = predict(ofdm, Basis("exponential", 9, 2), doppler_hz=1850)
    assert wide.any_basis[-1] < wide.mmse[-1] < wide.ls[-1]


@pytest.mark.parametrize(("rows", "columns", "taps"), [(8, 4, 4), (7, 3, 2), (3, 2, 5), (4, 2, 1)])
@pytest.mark.parametrize("modulation", ["otfs", "single-carrier"])
def test_the_banded_equaliser_is_the_dense_mmse_one(modulation, rows, columns, taps):
    layout, size = BlockLayout(modulation, rows, columns, taps, (1,), (0,), 0), rows * columns
    rng = np.random.default_rng(0)
    channel, received = white_noise(rng, (taps, size)), white_noise(rng, (size,))
    matrix = sum(np.diag(g) @ np.roll(np.eye(size), n, axis=0) for n, g in enumerate(channel))
    heard = matrix @ layout.modulate(np.eye(size, dtype=complex)).T[:, layout.payload]
    gram = heard.conj().T @ heard + 0.1 * np.eye(heard.shape[1])
    expected = np.linalg.solve(gram, heard.conj().T @ (received - matrix @ layout.pilot_signal))
    assert equalise(layout, received, channel, 0.1) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("modulation", ["otfs", "ofdm", "single-carrier"])
def test_without_fading_the_ber_is_that_of_qpsk(modulation):
    grid, one_tap = {"modulation": modulation}, {"tap_powers_db": 0}
    flat = ChannelSet.of(variant(PRESET, "flat", grid=grid, channel=one_tap), np.ones((8, 1, 2048)))

    def a_quarter_turn_off(seen):
        return Estimate(np.full((1, 1, 2048), 1j), np.zeros(1), seen.noise_var)

    rates = bit_error_rates({"turned": a_quarter_turn_off}, flat, snr_db=4)
    assert rates["perfect"].mean() == pytest.approx(erfc(np.sqrt(10**0.4 / 2)) / 2, rel=0.07)
    assert rates["turned"].mean() == pytest.approx(0.5, abs=0.02)
