import numpy as np
import pytest

from chanlab.estimators.families.fir import Fir
from chanlab.estimators.families.ls import LeastSquares
from chanlab.radio import Observation, Scenario
from chanlab.radio.arrays import to_db, white_noise

TYPE_1 = {"period": 2, "offsets": [0]}
TYPE_2 = {"period": 6, "offsets": [0, 1]}
SYMBOLS = [[2], [2, 11], [2, 7, 11], [2, 5, 8, 11], [2, 3], [2, 3, 10, 11]]


def scenario_with(rb, antennas=1, unused=(), **pilots):
    grid = {"subcarriers": 12 * rb, "unused_subcarriers": unused}
    channel = {"model": "imported"}
    return Scenario(
        name="fir", grid=grid, antennas=antennas, pilots=pilots, channel=channel, snr_db=10
    )


def fir(scenario, in_time="interpolate"):
    return Fir(scenario, {"in_time": in_time, "guard": False})


def channels(layout, count, delay_ns=50, offset_hz=0):
    """Still channels of eight paths and unit mean power, as one slot each."""
    rng = np.random.default_rng(1)
    delays = rng.exponential(delay_ns * 1e-9, (count, 8, 1))
    steering = np.exp(-2j * np.pi * delays * 30e3 * np.arange(layout.subcarriers))
    still = white_noise(rng, (count, layout.antennas, 8)) @ steering / 8**0.5
    turn = np.exp(2j * np.pi * offset_hz * layout.symbol_duration_s * np.arange(14))
    return still[:, None, :, None] * turn[:, None] * layout.used


def error_and_claim_db(model, truth, noise_var):
    layout = model.scenario.layout()
    clean = layout.at_pilots(truth)
    noise = noise_var**0.5 * white_noise(np.random.default_rng(2), clean.shape)
    estimate = model.estimate(Observation(clean + noise, layout, noise_var))
    error = np.abs(estimate.channel - truth) ** 2
    claim = np.broadcast_to(estimate.error_var, error.shape)
    return to_db(error[..., layout.used].mean()), to_db(claim[..., layout.used].mean())


@pytest.mark.parametrize("in_time", ["average", "interpolate"])
def test_it_matches_ocudu(samples, in_time):
    file = np.load(samples / "ocudu" / "type1_12rb.npz")
    scenario = scenario_with(12, **TYPE_1)
    observation = Observation(file["pilots"][:, None, None], scenario.layout())
    ours = fir(scenario, in_time).estimate(observation).channel[:, 0, 0]
    difference = (np.abs(ours - file[in_time]) ** 2).sum(axis=(1, 2))
    assert to_db(difference / (np.abs(file[in_time]) ** 2).sum(axis=(1, 2))).max() < -40


@pytest.mark.parametrize(("rb", "taps", "fitted"), [(1, 5, 6), (2, 11, 5), (3, 15, 7), (9, 15, 7)])
def test_type_1_follows_the_steps_one_by_one(rb, taps, fitted):
    scenario = scenario_with(rb, symbols=[2], **TYPE_1)
    pilots = 1 + 0.5 * white_noise(np.random.default_rng(0), (6 * rb,))

    def beyond(outer):
        places = np.arange(-(taps // 2), 0)
        modulus, phase = (
            np.polyval(np.polyfit(np.arange(fitted), part, 1), places)
            for part in (np.abs(outer), np.unwrap(np.angle(outer)))
        )
        return modulus * np.exp(1j * phase)

    extended = [*beyond(pilots[:fitted]), *pilots, *beyond(pilots[::-1][:fitted])[::-1]]
    x = (np.arange(taps) - taps // 2) / 5
    weights = np.sinc(x) * np.cos(0.2 * np.pi * x) / (1 - (0.4 * x) ** 2)
    smooth = np.convolve(extended, weights / weights.sum(), "valid")
    expected = np.interp(np.arange(12 * rb), np.arange(0, 12 * rb, 2), smooth)
    observation = Observation(pilots.reshape(1, 1, 1, 1, -1), scenario.layout(), 0.1)
    ours = fir(scenario).estimate(observation).channel
    np.testing.assert_allclose(ours[0, 0, 0], np.tile(expected, (14, 1)), atol=1e-5)


@pytest.mark.parametrize("symbols", SYMBOLS, ids=str)
@pytest.mark.parametrize("pattern", [TYPE_1, TYPE_2], ids=["type 1", "type 2"])
@pytest.mark.parametrize("rb", [1, 4, 25])
@pytest.mark.parametrize("in_time", ["average", "interpolate"])
def test_it_beats_ls_and_knows_its_error_on_any_dmrs(in_time, rb, pattern, symbols):
    scenario = scenario_with(rb, 2, symbols=symbols, **pattern)
    truth = channels(scenario.layout(), 100)
    error, claim = error_and_claim_db(fir(scenario, in_time), truth, 0.1)
    assert error < error_and_claim_db(LeastSquares(scenario, {"guard": False}), truth, 0.1)[0]
    assert claim == pytest.approx(error, abs=1.5)


@pytest.mark.parametrize("symbols", SYMBOLS[1:], ids=str)
def test_a_frequency_offset_costs_little(symbols):
    model = fir(scenario_with(25, symbols=symbols, **TYPE_1), "average")
    still, turning = (
        error_and_claim_db(model, channels(model.scenario.layout(), 100, offset_hz=hz), 0.01)[0]
        for hz in (0, 900)
    )
    # One pair of adjacent symbols is a short lever, so the turn's own noise shows.
    assert turning < still + (7 if symbols == [2, 3] else 0.3)


@pytest.mark.parametrize("pattern", [TYPE_1, TYPE_2], ids=["type 1", "type 2"])
def test_the_error_variance_includes_the_distortion_of_long_delays(pattern):
    model = fir(scenario_with(25, **pattern))
    truth = channels(model.scenario.layout(), 50, delay_ns=500)
    error, claim = error_and_claim_db(model, truth, 1e-4)
    assert error > -30
    assert claim == pytest.approx(error, abs=2)


@pytest.mark.parametrize(
    "fields",
    [
        {"period": 1, "offsets": [0], "unused": [0, 1, 23, 24, 25, 47]},
        {"period": 4, "offsets": [0], "antenna_shift": 1, "antennas": 3},
        {"period": 12, "offsets": [3]},
        {"period": 24, "offsets": [0]},
        {"period": 48, "offsets": [20]},
    ],
)
def test_other_patterns_are_no_worse_than_ls(fields):
    scenario = scenario_with(4, symbols=[2], **fields)
    truth = channels(scenario.layout(), 200, delay_ns=10)
    error, claim = error_and_claim_db(fir(scenario), truth, 0.1)
    ls_error = error_and_claim_db(LeastSquares(scenario, {"guard": False}), truth, 0.1)[0]
    assert error < ls_error + 0.01
    assert claim == pytest.approx(error, abs=1.5)


def test_scattered_pilots_are_refused_with_the_reason():
    scenario = scenario_with(1, positions=[[[0, 4, 8], [2, 6, 10]]])
    assert "same subcarriers of every pilot symbol" in Fir.why_not(scenario)
