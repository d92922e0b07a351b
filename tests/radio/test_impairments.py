import numpy as np
import pytest

from chanlab.errors import InputError
from chanlab.radio import ChannelSet, load_scenario
from chanlab.radio.arrays import white_noise
from chanlab.radio.impairments import Impairments
from chanlab.radio.scenario_file import load_impairments, parse_scenario

GRID = {"subcarriers": 72, "symbols": 4, "slots": 3, "scs_khz": 30}
PLAIN = {
    "name": "plain",
    "grid": GRID,
    "antennas": 2,
    "pilots": {"symbols": [0, 3], "period": 1, "offsets": 0},
    "channel": {"profiles": "TDL-A", "delay_spread_ns": 100, "doppler_hz": 10},
    "snr_db": [10],
    "seed": 7,
}
EVERYTHING = {
    "timing_offset_ns": {"min": -1000, "max": 1000},
    "frequency_offset_hz": {"min": -1000, "max": 1000},
    "timing_jitter_ns": 200,
    "slot_phase": True,
    "prg_size": 2,
    "interferer": {"probability": 0.5, "rb": {"min": 1, "max": 3}, "inr_db": {"min": 0, "max": 20}},
    "spur": {"probability": 0.5, "power_db": {"min": -10, "max": 10}},
}


def flat(impairments, count=8, **fields):
    """Channels that are 1 everywhere, so that what is read is the impairment itself."""
    scenario = parse_scenario(PLAIN | {"impairments": impairments} | fields)
    return ChannelSet.of(scenario, np.ones((count, *scenario.trajectory_shape), np.complex64))


def truth(channels):
    return np.concatenate([batch.truth for batch in channels.at_snr(10)])


def noise(channels, snr_db=10):
    layout = channels.layouts[0]
    batches = channels.at_snr(snr_db)
    return np.concatenate([b.observation.values - layout.at_pilots(b.truth) for b in batches])


def test_without_the_section_nothing_changes():
    channels = flat(None, count=2)
    fields = channels.scenario.model_dump()
    assert "impairments" not in fields
    assert "cyclic_prefix_ns" not in fields["grid"]
    (batch,) = channels.at_snr(10)
    white = white_noise(np.random.default_rng([7, 1, 10_000]), (3, 2, 2, 72))
    assert np.array_equal(batch.observation.values[1], 1 + np.float32(0.1**0.5) * white)
    assert batch.distortion is None


def test_a_late_signal_peaks_at_a_later_delay():
    sample_ns = 1e9 / (72 * 30e3)
    channel = truth(flat({"timing_offset_ns": 3 * sample_ns}))
    assert np.abs(np.fft.ifft(channel)[..., 3]) == pytest.approx(1, abs=1e-5)
    assert channel[..., 36] == pytest.approx(1)  # the middle of the band stays


@pytest.mark.parametrize(("prefix_ns", "symbol_s"), [(None, 0.5e-3 / 14), (8000, 1 / 30e3 + 8e-6)])
def test_a_frequency_offset_turns_on_through_the_slots(prefix_ns, symbol_s):
    channels = flat({"frequency_offset_hz": 900}, grid=GRID | {"cyclic_prefix_ns": prefix_ns})
    expected = np.exp(2j * np.pi * 900 * symbol_s * np.arange(12)).reshape(3, 1, 4, 1)
    assert np.abs(truth(channels) - expected).max() < 1e-5


def test_jitter_is_new_in_each_slot_and_adds_to_the_offset():
    channel = truth(flat({"timing_offset_ns": 500, "timing_jitter_ns": 100}, count=200))[:, :, 0, 0]
    delay_ns = -np.angle(channel[..., 1] / channel[..., 0]) / (2 * np.pi * 30e3) * 1e9
    assert 400 <= delay_ns.min() < 405
    assert 595 < delay_ns.max() <= 600
    assert abs(np.corrcoef(delay_ns[:, 0], delay_ns[:, 1])[0, 1]) < 0.2


def test_a_slot_has_one_phase_unrelated_to_the_last():
    channel = truth(flat({"slot_phase": True}, count=200))
    assert np.abs(channel - channel[:, :, :1, :1, :1]).max() == 0
    assert abs(np.mean(channel[:, 1:] / channel[:, :-1])) < 0.15


def test_the_phase_jumps_at_the_precoder_edges_that_the_layout_names():
    channels = flat({"prg_size": 2})
    channel = truth(channels)
    jumps = 1 + np.flatnonzero(np.diff(channel).any(axis=(0, 1, 2, 3)))
    assert tuple(jumps) == channels.layouts[0].precoder_edges == (24, 48)
    assert np.abs(channel - channel[:, :1, :1, :1]).max() == 0


@pytest.mark.parametrize(("rb", "first_rbs"), [(2, {0, 1, 2, 3, 4}), (8, {0})])
def test_an_interferer_raises_the_noise_on_adjacent_rb(rb, first_rbs):
    channels = flat({"interferer": {"probability": 0.3, "rb": rb, "inr_db": 20}}, count=300)
    power = np.mean(np.abs(noise(channels).reshape(300, -1, 6, 12)) ** 2, axis=(1, 3))
    hit = power > 1
    assert power[hit].mean() == pytest.approx(0.1 * 101, rel=0.02)
    assert power[~hit].mean() == pytest.approx(0.1, rel=0.02)
    runs = [np.flatnonzero(row) for row in hit if row.any()]
    assert len(runs) == pytest.approx(90, abs=20)
    assert {(len(run), run[-1] - run[0] + 1) for run in runs} == {(min(rb, 6),) * 2}
    assert {run[0] for run in runs} == first_rbs
    assert next(channels.at_snr(10)).observation.noise_var == pytest.approx(0.1)


@pytest.mark.parametrize("snr_db", [20, 40])
def test_a_spur_has_its_power_on_one_used_subcarrier_at_any_snr(snr_db):
    grid = GRID | {"unused_subcarriers": "0-59"}
    values = noise(flat({"spur": {"power_db": 6}}, count=200, grid=grid), snr_db)
    power = np.mean(np.abs(values) ** 2, axis=(1, 2, 3))
    assert ((power > 0.2).sum(axis=1) == 1).all()
    assert set(power.argmax(axis=1)) == set(range(12))
    assert power.max(axis=1).mean() == pytest.approx(10**0.6, rel=0.06)
    assert (
        abs(np.sum(values[:, :, 0] * values[:, :, 1].conj())) < 0.1 * np.sum(abs(values) ** 2) / 2
    )


def test_a_trajectory_keeps_its_draws_wherever_it_is_read():
    channels = flat(EVERYTHING)
    some = channels.take(np.array([5, 2]))
    assert np.array_equal(truth(some), truth(channels)[[5, 2]])
    assert np.array_equal(noise(some), noise(channels)[[5, 2]])
    assert np.array_equal(next(some.clean(some.layouts[0])), next(some.at_snr(-3)).truth)
    assert not np.allclose(truth(flat(EVERYTHING, seed=8)), truth(channels))
    assert (channels.source == 1).all()


def test_impairments_leave_each_other_and_the_white_noise_as_they_were():
    alone = [flat({key: value}) for key, value in EVERYTHING.items()]
    together = flat(EVERYTHING)
    product = np.prod([truth(each) for each in alone], axis=0)
    np.testing.assert_allclose(truth(together), product, atol=1e-5)
    white = np.abs(noise(flat(None))) ** 2
    added = sum(np.abs(noise(each)) ** 2 - white for each in alone)
    np.testing.assert_allclose(np.abs(noise(together)) ** 2, white + added, rtol=1e-4, atol=1e-5)


def test_training_draws_afresh_and_the_batch_says_what():
    channels = flat({key: EVERYTHING[key] for key in ("timing_offset_ns", "spur")}, count=1)
    batch = channels.draw(np.random.default_rng(0), 200)
    drawn = batch.distortion
    assert batch.truth.dtype == np.complex64
    assert np.ptp(drawn.timing_offset_ns) > 1900
    slope = np.angle(batch.truth[:, 0, 0, 0, 1] / batch.truth[:, 0, 0, 0, 0])
    np.testing.assert_allclose(slope, -2 * np.pi * 30e-6 * drawn.timing_offset_ns, atol=1e-5)
    error = np.abs(batch.observation.values - batch.truth[:, :, :, [0, 3]]) ** 2
    assert error.mean() == pytest.approx(0.1 + drawn.spur_power.mean() / 72, rel=0.02)


def test_only_offsets_count_as_offsets():
    offsets = [key for key, value in EVERYTHING.items() if Impairments(**{key: value}).has_offsets]
    assert offsets == ["timing_offset_ns", "frequency_offset_hz", "timing_jitter_ns", "slot_phase"]
    assert load_scenario("field-51rb").impairments.has_offsets


@pytest.mark.parametrize(
    ("section", "message"),
    [
        ({"timing_offset_ns": {"min": -1e-6, "max": 1e-6}}, "seconds is written -1000"),
        ({"timing_offset_ns": -40_000}, "timing_offset_ns: .* beyond the symbol length"),
        ({"timing_offset_us": 1}, "did you mean 'timing_offset_ns'"),
        ({"timing_jitter_ns": {"min": -50, "max": 50}}, "holds either way"),
        ({"frequency_offset_hz": 3.5e9}, "beyond the subcarrier spacing"),
        ({"prg_size": -2}, "impairments.prg_size"),
        ({"interferer": {"probability": 30, "rb": 1, "inr_db": 0}}, "30% is written 0.3"),
        ({"interferer": {"rb": 1.5, "inr_db": 0}}, "whole number of RB"),
        ({"interferer": {"rb": 1}}, "interferer.inr_db: Field required"),
        ({"spur": {"power_db": 100}}, "spur.power_db: .* the unit is dB"),
    ],
)
def test_a_wrong_section_names_the_fix(section, message):
    with pytest.raises(InputError, match=message):
        flat(section)


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ({"cyclic_prefix_ns": 2.3}, "0.8 us is 800"),
        ({"cyclic_prefix_ns": 40_000}, "at most the symbol length"),
        ({"cyclic_prefix_ns": 2300, "scs_khz": [15, 30]}, "give one scs_khz"),
    ],
)
def test_a_wrong_prefix_names_the_fix(grid, message):
    with pytest.raises(InputError, match=message):
        flat(None, grid=GRID | grid)


def test_the_section_is_read_inline_or_from_a_file(tmp_path):
    (tmp_path / "bare.yaml").write_text("slot_phase: true\r\n", encoding="utf-16")
    (tmp_path / "whole.yaml").write_text("seed: 1\nimpairments:\n  slot_phase: true\n")
    files = [str(tmp_path / name) for name in ("bare.yaml", "whole.yaml")]
    for given in ("slot_phase: true", "{slot_phase: true}", *files):
        assert load_impairments(given) == Impairments(slot_phase=True)
    with pytest.raises(InputError, match="cannot read the impairments file"):
        load_impairments(str(tmp_path / "missing.yaml"))
