import numpy as np
import pytest

from chanlab.errors import InputError
from chanlab.radio import load_scenario
from chanlab.radio.allocation import layout_of_values, parse_pilot_symbols
from chanlab.radio.dmrs import DmrsSettings, observe_grid
from chanlab.radio.scenario_file import parse_scenario

DEMO = load_scenario("demo")
SCATTERED = {"positions": [[[0, 4, 8], [2, 6, 10]]]}


def changed(**fields):
    return parse_scenario(DEMO.model_dump() | fields)


PARTICULAR = changed(
    grid={"subcarriers": 72, "unused_subcarriers": [0, 35, 36], "cyclic_prefix_ns": 2000},
    antennas={"polarisations": 2, "columns": 2},
    impairments={"prg_size": 2},
)


def grid_layout(scenario, antennas, subcarriers, prg_size=None, **settings):
    grid = np.ones((1, 1, antennas, 14, subcarriers))
    return observe_grid(grid, DmrsSettings(**settings), scenario, prg_size=prg_size).layout


def test_a_request_like_the_scenario_has_its_layout():
    own = PARTICULAR.layout()
    assert own.precoder_edges == (24, 48)
    assert grid_layout(PARTICULAR, 4, 72) == own
    assert grid_layout(PARTICULAR, 4, 36) == PARTICULAR.layout(36)
    assert layout_of_values(PARTICULAR, (1, 1, 4, 2, 22), pilot_symbols=(2, 11)) == own


def test_another_dmrs_has_the_layout_of_the_scenario_that_spells_it_out():
    pilots = {"symbols": [2, 7, 11], "period": 2, "offsets": 0, "antenna_shift": 1}
    layout = grid_layout(DEMO, 1, 120, config_type=1, additional_position=2, ports=(0, 2))
    assert layout == changed(pilots=pilots).layout(120)


def test_other_values_have_the_layout_of_the_scenario_that_spells_them_out():
    expected = changed(antennas=5, pilots={"symbols": [3]}, impairments={"prg_size": 4})
    layout = layout_of_values(DEMO, (1, 1, 5, 1, 40), pilot_symbols=(3,), prg_size=4)
    assert layout == expected.layout(120)


@pytest.mark.parametrize(
    ("prg_size", "first_rb", "edges"),
    [(0, 0, ()), (4, 0, (48,)), (4, 7, (12, 60)), (None, 1, (12, 36, 60))],
)
def test_precoder_groups_count_from_point_a(prg_size, first_rb, edges):
    assert grid_layout(PARTICULAR, 4, 72, prg_size, first_rb=first_rb).precoder_edges == edges


def test_a_layout_is_the_same_object_from_one_request_to_the_next():
    assert grid_layout(DEMO, 16, 3276, n_id=1) is grid_layout(DEMO, 16, 3276, n_id=2)


@pytest.mark.parametrize("given", ["2, 7,11", "[2 7 11]", ["2", "7,11"], np.array([2.0, 7, 11])])
def test_spellings_of_pilot_symbols(given):
    assert parse_pilot_symbols(given) == (2, 7, 11)


@pytest.mark.parametrize("given", ["", "[]", "2,,3", "-1", "2.5", "2,2", "9" * 5000, [[1], 2.5]])
def test_wrong_pilot_symbols_are_refused(given):
    with pytest.raises(InputError, match="pilot_symbols is"):
        parse_pilot_symbols(given)


@pytest.mark.parametrize(
    ("scenario", "shape", "options", "message"),
    [
        (changed(pilots=SCATTERED), (1, 1, 2, 1, 6), {"pilot_symbols": (2,)}, "needs 2 pilot"),
        (
            changed(pilots={"positions": [[[0], [0]], [[1], [1]]]}),
            (1, 1, 3, 2, 1),
            {},
            "one by one",
        ),
        (DEMO, (1, 1, 2, 2, 16), {"prg_size": 2.5}, "RB that share a precoder"),
        (load_scenario("otfs-128x16"), (1, 2048), {"prg_size": 2}, "block waveform"),
    ],
)
def test_what_has_no_layout_is_refused(scenario, shape, options, message):
    with pytest.raises(InputError, match=message):
        layout_of_values(scenario, shape, **options)
