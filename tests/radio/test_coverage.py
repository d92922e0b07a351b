import pytest

from chanlab.errors import NotFoundError
from chanlab.radio import load_scenario
from chanlab.radio.coverage import Conditions
from chanlab.radio.scenario_file import preset_names

PRESETS = [load_scenario(name) for name in preset_names()]


@pytest.mark.parametrize(
    ("conditions", "name"),
    [
        (Conditions(rb=51), "siso-51rb"),
        (Conditions(rb=4), "demo"),
        (Conditions(rb=5), "uma-128"),
        (Conditions(antennas=2, delay_spread_ns=300, speed_kmh=70), "demo"),
        (Conditions(speed_kmh=300), "miso-2p"),
    ],
)
def test_the_least_harsh_scenario_that_covers_the_conditions(conditions, name):
    assert conditions.best_cover(PRESETS).name == name


def test_the_body_tells_scenarios_with_other_pilots_apart():
    def takes(scenario):
        scenario.layout_for((1, 1, 4, 4, 16), 15)

    assert Conditions(speed_kmh=300).best_cover(PRESETS, takes).name == "miso-4p"


@pytest.mark.parametrize(
    ("conditions", "message"),
    [
        (Conditions(rb=51, delay_spread_ns=1000), "siso-51rb covers delay spreads up to 300 ns"),
        (Conditions(antennas=2, speed_kmh=70, carrier_ghz=28), "at 28 GHz is 1816 Hz"),
        (Conditions(antennas=128, delay_spread_ns=10), "uma-128 states no delay spread"),
    ],
)
def test_each_miss_is_named(conditions, message):
    with pytest.raises(NotFoundError, match=message):
        conditions.best_cover(PRESETS)
