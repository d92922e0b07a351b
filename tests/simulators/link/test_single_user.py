from dataclasses import replace
from math import comb

import numpy as np
import pytest
import torch
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from sionna.phy.mapping import Demapper
from sionna.phy.mimo import lmmse_equalizer

from chanlab.errors import InputError
from chanlab.estimators.families.ls import LeastSquares
from chanlab.radio import ChannelSet, load_scenario
from chanlab.radio.arrays import white_noise
from chanlab.radio.scenario_file import parse_scenario
from chanlab.simulators import simulate
from chanlab.simulators.link.equaliser import equalise
from chanlab.simulators.link.mcs import Mcs
from chanlab.simulators.link.modem import Modem
from chanlab.simulators.link.search import trace
from chanlab.simulators.link.single_user import SingleUserLink, data_elements

UNCODED_QPSK = Mcs(4, 1)


def channels(count, antennas=1, antenna_shift=0, spread_ns=1000, doppler_hz=1500, **grid):
    scenario = parse_scenario(
        {
            "name": "small",
            "grid": {"subcarriers": 24, **grid},
            "antennas": antennas,
            "pilots": {"offsets": [0, 6], "antenna_shift": antenna_shift},
            "channel": {
                "profiles": "TDL-A",
                "delay_spread_ns": spread_ns,
                "doppler_hz": doppler_hz,
            },
            "snr_db": [10],
        }
    )
    return ChannelSet.of(scenario, *simulate(scenario, count))


def rayleigh_q(gain, branches):
    """E Q(sqrt(2 g)), with g summed over Rayleigh branches of mean `gain`."""
    p = (1 - np.sqrt(gain / (1 + gain))) / 2
    return p**branches * sum(comb(branches - 1 + k, k) * (1 - p) ** k for k in range(branches))


@pytest.mark.parametrize(
    ("qam", "antennas", "shift"),
    [(4, 1, 0), (16, 1, 0), (4, 2, 0), (4, 2, 1)],
    ids=["qpsk", "16-qam", "combining", "precoding"],
)
def test_uncoded_ber_matches_the_closed_form_for_rayleigh_fading(qam, antennas, shift):
    link = SingleUserLink(channels(400, antennas, shift), Mcs(qam, 1))
    for point in trace(link, None, errors=10**6, snr_db=[0, 10]).points:
        snr = 10 ** (point.snr_db / 10)
        if qam == 4:
            expected = rayleigh_q(snr / 2, antennas)
        else:
            expected = np.dot([3, 2, -1], rayleigh_q(np.array([1, 9, 25]) * snr / 10, 1)) / 4
        low, high = point.ber_interval
        assert low < expected < high
        assert high < 1.4 * low  # or an SNR that is 1 dB off would pass


def test_results_depend_on_neither_the_batches_nor_their_layouts():
    some = channels(6, slots=2, scs_khz=[15, 30])
    assert len(set(some.conditions["scs_khz"])) == 2
    link, ls = SingleUserLink(some, UNCODED_QPSK), LeastSquares(some.scenario).estimate
    together = link.send(ls, 5, slice(6))
    assert together.shape == (6, 2)
    assert np.array_equal(together, [link.send(ls, 5, slice(n, n + 1))[0] for n in range(6)])


def test_estimators_see_the_same_pilots_and_the_noise_variance_only_if_asked():
    some, seen = channels(2), []

    def spy(observation):
        seen.append(observation)
        return LeastSquares(some.scenario).estimate(observation)

    for known in (False, True):
        SingleUserLink(some, UNCODED_QPSK, known_noise=known).send(spy, 10, slice(2))
    assert np.array_equal(seen[0].values, seen[1].values)
    assert seen[0].noise_var is None
    assert seen[1].noise_var == pytest.approx(0.1)


@pytest.mark.parametrize("overstated", ["noise_var", "error_var"])
def test_the_estimators_variances_reach_the_demapper(overstated):
    some = channels(8, antennas=2, spread_ns=100, doppler_hz=50)
    link, ls = SingleUserLink(some, Mcs()), LeastSquares(some.scenario).estimate

    def timid(observation):
        estimate = ls(observation)
        return replace(estimate, **{overstated: getattr(estimate, overstated) + 1000})

    assert not link.send(ls, 25, slice(8)).any()
    assert link.send(timid, 25, slice(8)).all()


def test_a_silent_estimate_loses_half_of_the_bits():
    some = channels(8)

    def silent(observation):
        estimate = LeastSquares(some.scenario).estimate(observation)
        return replace(estimate, channel=0 * estimate.channel)

    link = SingleUserLink(some, UNCODED_QPSK)
    assert link.send(silent, 20, slice(8)).mean() / link.bits == pytest.approx(0.5, abs=0.03)


def test_data_fills_what_pilots_and_guards_leave():
    # The codeword of the paper on predictive foundation models: 7296 bits of 64-QAM.
    assert data_elements(load_scenario("miso-2p").layout()).sum() * 6 == 7296
    assert data_elements(load_scenario("uma-128").layout()).all()
    guarded = channels(1, unused_subcarriers=[3, 23]).layouts[0]
    assert data_elements(guarded).sum() == 22 * 14 - 8


def test_the_equaliser_is_sionnas():
    rng = np.random.default_rng(0)
    received, channel = (torch.tensor(white_noise(rng, s)) for s in ((50, 4), (50, 4, 3)))
    noise_var = torch.tensor(rng.uniform(0.1, 2, (50, 4)), dtype=torch.float32)
    expected = lmmse_equalizer(received, channel, torch.diag_embed(noise_var))
    for ours, theirs in zip(equalise(received, channel, noise_var), expected, strict=True):
        torch.testing.assert_close(ours, theirs, rtol=1e-3, atol=1e-4)


def test_stopping_early_decodes_what_twenty_iterations_do():
    modem, rng = Modem(Mcs(16, 0.5), 200), np.random.default_rng(0)
    bits = torch.tensor(rng.integers(2, size=(40, modem.bits)), dtype=torch.float32)
    noise_var = torch.full((40, 200), 0.23)
    received = modem.modulate(bits) + noise_var.sqrt() * torch.tensor(white_noise(rng, (40, 200)))
    llr = Demapper("maxlog", "qam", 4)(received, noise_var)
    expected = (LDPC5GDecoder(LDPC5GEncoder(400, 800, 4), "boxplus")(llr) != bits).sum(1)
    assert 5 < expected.count_nonzero() < 35
    assert torch.equal(modem.bit_errors(received, noise_var, bits), expected)


@pytest.mark.parametrize(
    ("mcs", "elements"),
    [(Mcs(), 8161), (Mcs(4, 0.2), 20_000), (Mcs(64, 1 / 3), 4300), (Mcs(256, 948 / 1024), 30)],
    ids=str,
)
def test_blocks_of_any_size_come_back_whole(mcs, elements):
    modem = Modem(mcs, elements)
    assert modem.bits == pytest.approx(elements * mcs.bits_per_symbol * mcs.code_rate, rel=0.005)
    bits = torch.tensor(np.random.default_rng(0).integers(2, size=(1, modem.bits))).float()
    symbols = modem.modulate(bits)
    assert modem.bit_errors(symbols, torch.full(symbols.shape, 1e-3), bits) == 0


def test_a_grid_too_small_for_the_code_is_refused():
    with pytest.raises(InputError, match="raise the QAM order"):
        Modem(Mcs(4, 0.2), 12)
