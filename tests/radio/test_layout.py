import numpy as np
import pytest

from chanlab.errors import InputError, TooLargeError
from chanlab.radio import Observation, load_scenario
from chanlab.radio.scenario_file import parse_scenario

DEMO = load_scenario("demo")


def changed(**fields):
    return parse_scenario(DEMO.model_dump() | fields)


def test_each_antenna_is_seen_on_its_own_subcarriers():
    layout = changed(pilots={"offsets": [0, 6], "antenna_shift": 1}).layout(24)
    antenna, symbol, subcarrier = np.indices((2, 14, 24))
    channel = (1000 * antenna + subcarrier + 1j * symbol)[None, None]
    seen = layout.at_pilots(channel)[0, 0]
    assert seen.real[:, 0].tolist() == [[0, 6, 12, 18], [1001, 1007, 1013, 1019]]
    assert seen.imag[0, :, 0].tolist() == [2, 11]
    assert not layout.shares_pilots


def test_fourteen_symbols_last_a_millisecond_at_15_khz():
    assert 14 * DEMO.layout(scs_khz=15).symbol_duration_s == pytest.approx(1e-3)


def test_unused_subcarriers_carry_neither_pilots_nor_power():
    layout = changed(grid={"subcarriers": 12, "unused_subcarriers": [0, 5]}).layout()
    channel = np.full((1, 1, 2, 14, 12), 2, dtype=np.complex64)
    channel[..., [0, 5]] = 100
    assert layout.pilot_subcarriers[0] == (1, 6, 7)
    assert layout.mean_power(layout.select(channel)) == pytest.approx([4])


def test_the_rb_count_follows_from_the_shape():
    assert DEMO.layout_for((1, 1, 2, 2, 40)).subcarriers == 120
    with pytest.raises(InputError, match="expected"):
        DEMO.layout_for((1, 1, 2, 2, 41))
    with pytest.raises(TooLargeError, match="275"):
        DEMO.layout_for((1, 1, 2, 2, 4 * 276))


def test_several_spacings_need_one_to_be_named():
    scenario = changed(grid={"subcarriers": 48, "scs_khz": [15, 30]})
    assert scenario.layout_for((1, 1, 2, 2, 16), 30).scs_khz == 30
    with pytest.raises(InputError, match="15 or 30"):
        scenario.layout_for((1, 1, 2, 2, 16))


def test_a_noise_variance_per_trajectory_is_spread_over_its_slots():
    observation = Observation(np.ones((2, 2, 2, 2, 16)), DEMO.layout(), [1, 3])
    assert observation.values.dtype == np.complex64
    assert observation.noise_var.tolist() == [[1, 1], [3, 3]]


@pytest.mark.parametrize(
    ("values", "noise_var", "message"),
    [
        (np.ones((2, 2, 16)), None, "has shape"),
        (np.ones((0, 1, 2, 2, 16)), None, "has shape"),
        (np.ones((1, 65, 2, 2, 16)), None, "limit of 64"),
        (np.full((1, 1, 2, 2, 16), np.nan), None, "NaN"),
        (np.full((1, 1, 2, 2, 16), 1e60), None, "past complex64"),
        (np.ones((1, 1, 2, 2, 16)), -10, "not decibels"),
        (np.ones((1, 1, 2, 2, 16)), np.nan, "finite"),
        (np.ones((1, 1, 2, 2, 16)), [1, 2], "noise_var has shape"),
    ],
)
def test_a_bad_observation_is_refused(values, noise_var, message):
    with pytest.raises(InputError, match=message):
        Observation(values, DEMO.layout(), noise_var)
