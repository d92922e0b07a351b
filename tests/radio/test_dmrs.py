import itertools
import subprocess
import sys
from fractions import Fraction

import numpy as np
import pytest
from pydantic import ValidationError
from scipy.io import loadmat

from chanlab.errors import InputError
from chanlab.radio import load_scenario
from chanlab.radio.arrays import white_noise
from chanlab.radio.dmrs import DmrsSettings, dmrs_grid, observe_grid
from chanlab.radio.dmrs_tables import Port, dmrs_port, dmrs_symbols
from chanlab.radio.factored import FactoredLmmse
from chanlab.radio.gold import gold_bits
from chanlab.radio.scenario_file import parse_scenario

DEMO = load_scenario("demo")
DOUBLE = {"symbols": [2, 3, 10, 11]}


def scenario_with(antennas, **pilots):
    return parse_scenario(DEMO.model_dump() | {"antennas": antennas, "pilots": pilots})


def through(channel, settings):
    """Channel [batch, slot, port, receive antenna, symbol, subcarrier] to the received grid."""
    sent = dmrs_grid(settings, channel.shape[1], channel.shape[-1], 30)
    return (channel * sent[:, :, None]).sum(axis=2)


def noise(*shape):
    return white_noise(np.random.default_rng(shape), shape)


@pytest.mark.parametrize(("number", "shape"), [(34, (1, 2)), (64, (4, 4)), (94, (2, 4))])
def test_type_1_matches_the_matlab_vectors(samples, number, shape):
    file = loadmat(next(samples.glob(f"dmrs/nrPDSCH_testvec_{number}_*.mat")), squeeze_me=True)
    theirs = file["fd_slot_data"].reshape(*shape, 14, -1).swapaxes(0, 1)[..., 12:132]
    settings = DmrsSettings(
        config_type=1,
        additional_position=int(file["DMRSAdditionalPosition"]),
        first_symbol=2,
        ports=tuple(range(shape[0])),
        n_id=int(file["NID"]),
        first_rb=1,
        boost_db=-3,
    )
    ours = dmrs_grid(settings, shape[1], 120, int(file["scs"]))
    symbols = np.flatnonzero(ours.any(axis=(0, 1, 3))).tolist()
    assert symbols == ([2, 11] if number == 64 else [2, 5, 8, 11])
    np.testing.assert_allclose(ours[:, :, symbols], theirs[:, :, symbols], atol=1e-6)


@pytest.mark.parametrize(("number", "rb"), [(1, 1), (2, 4)])
def test_type_2_double_symbols_match_sionnas_vectors(samples, number, rb):
    theirs = np.load(samples / f"dmrs/reference_dmrs_{number}.npy").T.reshape(6, 4, 5, 4, -1)
    settings = DmrsSettings(length=2, ports=(0, 3, 4, 9, 11), n_id=4)
    ours = dmrs_grid(settings, 10, 12 * rb, 15)[[0, 1, 5, 9]]
    assert np.flatnonzero(ours.any(axis=(0, 1, 3))).tolist() == [2, 3, 10, 11]
    for same_whatever_the_cell in theirs:
        np.testing.assert_allclose(ours[ours != 0], same_whatever_the_cell.ravel(), atol=1e-6)


@pytest.mark.parametrize(("config_type", "port", "mapping"), [(1, 7, "A"), (2, 4, "B")])
def test_the_grid_is_that_of_sionnas_transmitter(config_type, port, mapping):
    from sionna.phy.nr import PUSCHConfig

    first = 3 * (mapping == "B")
    config = PUSCHConfig(mapping_type=mapping, symbol_allocation=[first, 14 - first], n_size_bwp=2)
    config.carrier.slot_number = 9
    config.dmrs.config_type, config.dmrs.length, config.dmrs.additional_position = config_type, 2, 1
    config.dmrs.n_id, config.dmrs.n_scid, config.dmrs.dmrs_port_set = 65535, 1, [port]
    config.dmrs.num_cdm_groups_without_data = config_type + 1
    settings = DmrsSettings(
        config_type=config_type,
        length=2,
        mapping_type=mapping,
        first_symbol=first,
        ports=port,
        n_id=65535,
        n_scid=1,
        slot_number=9,
        boost_db=10 * np.log10(config_type + 1),
    )
    np.testing.assert_allclose(dmrs_grid(settings, 1, 24, 15)[0, 0], config.dmrs_grid[0].T, 1e-5)


def test_slot_numbers_wrap_at_the_end_of_the_frame():
    late = dmrs_grid(DmrsSettings(slot_number=19), 2, 12, 30)
    np.testing.assert_array_equal(late[1], dmrs_grid(DmrsSettings(), 1, 12, 30)[0])


def test_every_valid_allocation_has_sionnas_symbols():
    from sionna.phy.nr import PUSCHConfig

    config = PUSCHConfig()
    ranges = {
        "mapping_type": "ab",
        "length": (1, 2),
        "additional_position": range(4),
        "type_a_position": (2, 3),
        "first_symbol": range(14),
        "last_symbol": range(14),
    }
    valid = 0
    for values in itertools.product(*ranges.values()):
        try:
            settings = DmrsSettings(**dict(zip(ranges, values, strict=True)))
        except ValidationError:
            continue
        first = 0 if settings.mapping_type == "a" else settings.first_symbol
        config.mapping_type = settings.mapping_type.upper()
        config.symbol_allocation = [first, settings.last_symbol + 1 - first]
        for name in ("length", "additional_position", "type_a_position"):
            setattr(config.dmrs, name, getattr(settings, name))
        symbols = dmrs_symbols(settings)
        assert list(symbols) == config.dmrs_symbol_indices
        assert settings.first_symbol <= symbols[0] <= symbols[-1] <= settings.last_symbol
        valid += 1
    assert valid > 1000


@pytest.mark.parametrize(("config_type", "count"), [(1, 8), (2, 12)])
def test_every_port_is_sionnas(config_type, count):
    from sionna.phy.nr import PUSCHDMRSConfig

    config = PUSCHDMRSConfig(config_type=config_type)
    for number in range(count):
        config.dmrs_port_set = [number]
        theirs = Port(config.deltas[0], config.w_f[1, 0], config.w_t[1, 0])
        assert dmrs_port(config_type, number) == theirs


@pytest.mark.parametrize(("start", "stop"), [(0, 8), (440, 448), (0, 3000), (29_000, 33_000)])
def test_the_gold_sequence_is_sionnas(start, stop):
    from sionna.phy.nr.utils import generate_prng_seq

    seeds = [0, 1, 2**30, 2**31 - 1, 123_456_789]
    theirs = [generate_prng_seq(stop, seed)[start:] for seed in seeds]
    np.testing.assert_array_equal(gold_bits(np.array(seeds), start, stop), theirs)


def test_a_grid_is_made_without_importing_sionna():
    program = (
        "import sys; from chanlab.radio.dmrs import *; dmrs_grid(DmrsSettings(), 1, 12, 30); "
        "print(sys.modules.keys() & {'sionna', 'torch'})"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "set()"


def upconversion_phases(carrier_hz, mu):
    """Clauses 5.3.1 and 5.4 symbol by symbol, in exact fractions: [slot of a frame, symbol]."""
    kappa_tc = Fraction(64, 480_000 * 4096)
    start = 0
    cycles = []
    for symbol in range(14 * 2**mu):
        prefix = (Fraction(144, 2**mu) + 16 * (symbol in (0, 7 * 2**mu))) * kappa_tc
        cycles.append(float(carrier_hz * (start + prefix) % 1))
        start += prefix + Fraction(2048, 2**mu) * kappa_tc
    assert start == Fraction(1, 1000)
    return np.tile(np.exp(-2j * np.pi * np.reshape(cycles, (-1, 14))), (10, 1))


@pytest.mark.parametrize("mu", range(7))
@pytest.mark.parametrize("carrier_hz", [3_619_215_000, 27_999_960_123])
def test_symbol_phases_come_off_before_despreading(carrier_hz, mu):
    slots = min(2**mu + 2, 64)
    first = 10 * 2**mu - 1  # the frame's last slot, and then a whole subframe
    phases = np.roll(upconversion_phases(carrier_hz, mu), 1, axis=0)[:slots]
    settings = DmrsSettings(length=2, ports=(0, 6), slot_number=first, carrier_ghz=carrier_hz / 1e9)
    sent = dmrs_grid(settings, slots, 12, 15 * 2**mu)
    received = (sent[:, :1] + 2j * sent[:, 1:]) * phases[:, None, :, None]
    seen = observe_grid(received[None], settings, DEMO, 15 * 2**mu, noise_var=0)
    assert seen.descrambled
    np.testing.assert_allclose(seen.symbol_phases, phases, atol=1e-5)
    np.testing.assert_allclose(seen.values[:, :, 0], 1, atol=1e-5)
    np.testing.assert_allclose(seen.values[:, :, 1], 2j, atol=1e-5)


def test_one_port_gives_any_channel_at_the_pilots_on_any_rb_count():
    channel, settings = noise(2, 3, 1, 2, 14, 72), DmrsSettings(n_id=7, first_rb=5, boost_db=3)
    observation = observe_grid(through(channel, settings), settings, DEMO, noise_var=0.2)
    assert observation.layout == DEMO.layout(72)
    expected = DEMO.layout(72).at_pilots(channel[:, :, 0])
    np.testing.assert_allclose(observation.values, expected, atol=1e-5)
    np.testing.assert_allclose(observation.noise_var, 0.2 / 10**0.3)


def test_ports_of_different_groups_are_not_averaged():
    scenario = scenario_with(2, period=2, offsets=[0], antenna_shift=1)
    channel, settings = noise(1, 1, 2, 1, 14, 48), DmrsSettings(config_type=1, ports=(0, 2))
    observation = observe_grid(through(channel, settings), settings, scenario)
    expected = scenario.layout().at_pilots(channel[:, :, :, 0])
    np.testing.assert_allclose(observation.values, expected, atol=1e-5)


@pytest.mark.parametrize(
    ("ports", "symbols", "subcarriers"),
    [((0, 1), 14, 1), ((0, 6), 1, 48), ((0, 7), 1, 48), ((7, 0, 1), 1, 1), ((0, 1, 6, 7), 1, 1)],
)
def test_despreading_separates_the_ports_of_a_group(ports, symbols, subcarriers):
    scenario, settings = (
        scenario_with(2 * len(ports), **DOUBLE),
        DmrsSettings(length=2, ports=ports),
    )
    channel = noise(1, 2, len(ports), 2, symbols, subcarriers) * np.ones((14, 48))
    observation = observe_grid(through(channel, settings), settings, scenario, noise_var=0)
    expected = scenario.layout().at_pilots(channel.reshape(1, 2, -1, 14, 48))
    np.testing.assert_allclose(observation.values, expected, atol=1e-5)


def test_after_despreading_a_filter_still_knows_its_own_error():
    scenario = scenario_with(1, **DOUBLE)
    channel = noise(500, 1, 4, 1, 1, 1) * np.ones((14, 12))
    received = through(channel, DmrsSettings(length=2, ports=(0, 1, 6, 7)))
    settings = DmrsSettings(length=2, ports=0, other_ports=(1, 6, 7))
    seen = observe_grid(received + noise(*received.shape), settings, scenario, noise_var=1)
    flat = FactoredLmmse(seen.layout, np.ones((14, 1)), np.ones((1, 1)), np.ones((12, 1)))
    estimate, error_var = flat.estimate(seen.values, seen.noise_var)
    assert error_var.mean() == pytest.approx(1 / 17, rel=1e-3)
    assert np.mean(np.abs(estimate - channel[:, :, 0]) ** 2) == pytest.approx(1 / 17, rel=0.15)


@pytest.mark.parametrize(
    ("shape", "fields", "message"),
    [
        ((1, 1, 2, 14, 48), {"other_ports": 1}, "give noise_var"),
        ((1, 1, 2, 14, 48), {"slot_number": 20}, "slots 0 to 19"),
        ((1, 1, 129, 14, 12), {"ports": (0, 2)}, "258 antennas"),
        ((1, 1, 2, 14, 50), {}, "whole RB"),
        ((1, 1, 2, 48, 14), {}, "14 symbols"),
        ((1, 65, 2, 14, 12), {}, "limit of 64"),
    ],
)
def test_a_grid_that_does_not_fit_is_refused(shape, fields, message):
    with pytest.raises(InputError, match=message):
        observe_grid(np.ones(shape), DmrsSettings(**fields), DEMO)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"ports": 6}, "ports 0 to 5"),
        ({"ports": [0, 1], "other_ports": 1}, "each port once"),
        ({"length": 2, "additional_position": 2}, "0 or 1"),
        ({"type_a_position": 3, "additional_position": 3}, "needs type_a_position 2"),
        ({"nid": 1}, "did you mean 'n_id'"),
    ],
)
def test_settings_outside_the_standard_are_refused(fields, message):
    with pytest.raises(ValidationError, match=message):
        DmrsSettings(**fields)
