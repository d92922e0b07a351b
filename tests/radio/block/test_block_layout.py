import numpy as np
import pytest

from chanlab.errors import InputError
from chanlab.radio import Observation, load_scenario
from chanlab.radio.arrays import white_noise
from chanlab.radio.block import BlockLayout
from chanlab.radio.scenario_file import parse_scenario

PRESET = load_scenario("otfs-128x16")
MODULATIONS = ["otfs", "ofdm", "single-carrier"]


def changed(**sections):
    fields = PRESET.model_dump()
    return parse_scenario(fields | {key: fields[key] | value for key, value in sections.items()})


def test_the_preset():
    layout = PRESET.layout()
    assert f"{layout.overhead:.1%}" == "8.6%"
    empty = np.flatnonzero(~layout.payload)
    assert sorted(empty) == sorted(k + 128 * m for k in range(59, 70) for m in range(16))
    cells = layout.demodulate(layout.pilot_signal)
    assert cells == pytest.approx(np.sqrt(176) * (np.arange(2048) == 64))
    assert 2048 / PRESET.grid.duration_s == pytest.approx(1.92e6)
    assert PRESET.channel.doppler_range_hz == pytest.approx((463.3, 1853.1), abs=0.1)


@pytest.mark.parametrize("modulation", MODULATIONS)
def test_reception_equals_the_dense_matrices(modulation, dense):
    layout, rng = BlockLayout(modulation, 8, 3, 3, (7,), (0, 2), 1), np.random.default_rng(0)
    paper, taps = dense(layout), white_noise(rng, (1, 3, 24))
    symbols, cells = layout.draw_payload(rng, 1), paper.pilots.astype(complex)
    cells[layout.payload] = symbols[0]
    received = layout.receive(taps, symbols, np.zeros(1), rng)[0]
    assert received == pytest.approx(paper.channel(taps[0]) @ paper.coding @ cells, abs=1e-5)
    assert received == pytest.approx(paper.z(cells) @ taps.ravel(), abs=1e-5)
    assert layout.demodulate(received) == pytest.approx(paper.coding.conj().T @ received, abs=1e-5)
    power = np.abs(paper.coding[:, layout.payload]) ** 2
    assert layout.payload_power == pytest.approx(power.sum(axis=1))


def test_reception_equals_a_linear_convolution_behind_a_cyclic_prefix():
    layout, rng = BlockLayout("otfs", 8, 3, 3, (4,), (0,), 2), np.random.default_rng(0)
    taps, symbols = white_noise(rng, (1, 3, 24)), layout.draw_payload(rng, 1)
    block = layout.payload_signal(symbols)[0] + layout.pilot_signal
    on_air = np.concatenate([block[-2:], block])
    expected = [sum(taps[0, m, n] * on_air[2 + n - m] for m in range(3)) for n in range(24)]
    assert layout.receive(taps, symbols, np.zeros(1), rng)[0] == pytest.approx(expected, abs=1e-5)


def test_a_block_has_unit_power_and_the_noise_asked_for():
    layout, rng = PRESET.layout(), np.random.default_rng(0)
    taps = np.zeros((2, 4, 2048), dtype=np.complex64)
    taps[0, 1] = 1
    received = layout.observe(taps, np.array([0, 0.25]), rng)
    assert received.dtype == np.complex64
    assert np.mean(np.abs(received[0]) ** 2) == pytest.approx(1, rel=1e-4)
    assert np.mean(np.abs(received[1]) ** 2) == pytest.approx(0.25, rel=0.1)


def test_ofdm_has_the_inter_carrier_interference_of_a_frequency_offset():
    layout = BlockLayout("ofdm", 64, 1, 1, (10,), (0,), 32, amplitude=1)
    offset = np.exp(2j * np.pi * 0.2 * np.arange(64) / 64)[None, None]
    cells = layout.demodulate(layout.observe(offset, np.zeros(1), np.random.default_rng(0)))[0]
    away = np.arange(64) - 10 - 0.2
    assert np.abs(cells) == pytest.approx(np.abs(np.sinc(away) / np.sinc(away / 64)), abs=1e-6)


@pytest.mark.parametrize(
    ("sections", "complaint"),
    [
        ({"pilots": {"rows": 128}}, "row 128 is outside a grid of 128 rows"),
        ({"pilots": {"columns": [0, 16]}}, "column 16 is outside"),
        ({"pilots": {"columns": "every"}}, r"pilots.columns: give .* or 'all'"),
        ({"pilots": {"guard_columns": -1}}, r"pilots.guard_columns: give .* or 'all'"),
        ({"pilots": {"guard_rows": 64}}, "no cell for the payload"),
        ({"grid": {"cyclic_prefix": 2}}, "4 taps need at least 3 samples"),
        ({"grid": {"rows": 10**9}}, "past the limit of 65536"),
        ({"grid": {"columns": 256}}, "past the limit of 24"),
        ({"grid": {"modulation": "afdm"}}, "'otfs', 'ofdm' or 'single-carrier'"),
    ],
)
def test_a_bad_scenario_is_refused(sections, complaint):
    with pytest.raises(InputError, match=complaint):
        changed(**sections)


def test_a_block_with_its_prefix_or_another_spacing_is_refused():
    with pytest.raises(InputError, match=r"expected \(batch, 2048\).*cyclic prefix removed"):
        Observation(np.ones((1, 2053)), PRESET.layout())
    with pytest.raises(InputError, match="is for 15 kHz, not 30"):
        PRESET.layout_for((1, 2048), 30)
