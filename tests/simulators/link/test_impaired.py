"""The data of a link meets the impairments that its pilots meet."""

import numpy as np
import pytest
from scipy.special import erfc

from chanlab.estimators.families.ls import LeastSquares
from chanlab.radio import ChannelSet, Estimate
from chanlab.radio.scenario_file import parse_scenario
from chanlab.simulators.link.mcs import Mcs
from chanlab.simulators.link.pusch import PuschLink
from chanlab.simulators.link.single_user import SingleUserLink

UNCODED_QPSK = Mcs(4, 1)


def flat(impairments, count, symbols=14):
    """Channels that are 1 everywhere on 4 RB, with pilots on all of the first symbol."""
    scenario = parse_scenario(
        {
            "name": "flat",
            "grid": {"subcarriers": 48, "symbols": symbols},
            "pilots": {"symbols": 0, "period": 1, "offsets": 0},
            "channel": {"model": "imported"},
            "impairments": impairments,
            "snr_db": 0,
        }
    )
    return ChannelSet.of(scenario, np.ones((count, *scenario.trajectory_shape), np.complex64))


def qpsk_ber(noise_var):
    return erfc(np.sqrt(0.5 / noise_var)) / 2


def ber(impairments, estimator=None):
    link = SingleUserLink(flat(impairments, 300), UNCODED_QPSK)
    return link.send(estimator, 20, slice(300)).mean() / link.bits


@pytest.mark.parametrize(
    ("impairments", "expected"),
    [
        ({"interferer": {"rb": 1, "inr_db": 20}}, qpsk_ber(1.01) / 4),
        ({"spur": {"power_db": 10}}, qpsk_ber(10.01) / 48),
        ({"timing_offset_ns": 900, "frequency_offset_hz": 900, "prg_size": 2}, 0),
    ],
    ids=["interferer", "spur", "offsets"],
)
def test_uncoded_ber_matches_the_closed_form(impairments, expected):
    assert ber(impairments) == pytest.approx(expected, rel=0.05)


def test_a_receiver_that_ignores_a_frequency_offset_loses_the_turned_symbols():
    def unaware(observation):
        shape = observation.layout.channel_shape(observation.values.shape)
        return Estimate(np.ones(shape, np.complex64), np.zeros(()), np.full(shape[:2], 0.01))

    # A quarter turn a symbol: symbols 1, 2, 3, 4, ... lose one, two, one, none, ... of two bits.
    assert ber({"frequency_offset_hz": 7000}, unaware) == pytest.approx(13 / 26, abs=1e-3)


def test_the_decoder_is_told_where_the_interferer_is():
    channels = flat({"interferer": {"rb": 1, "inr_db": 40}}, 8)
    assert not SingleUserLink(channels, Mcs(4, 0.5)).send(None, 20, slice(8)).any()


def test_on_pusch_an_interferer_on_the_whole_band_is_a_lower_snr():
    jammed = PuschLink(flat({"interferer": {"rb": 4, "inr_db": 10 * np.log10(99)}}, 1, 1), 1)
    expected = PuschLink(flat(None, 1, 1), 1).send(None, 5, slice(1))
    assert expected.all()
    assert jammed.send(None, 25, slice(1)) == pytest.approx(expected, rel=0.3)
    assert not jammed.send(None, 35, slice(1)).any()


def test_on_pusch_a_held_channel_goes_on_turning():
    def errors(offset_hz, perfect):
        channels = flat({"frequency_offset_hz": offset_hz}, 1, symbols=1)
        estimator = None if perfect else LeastSquares(channels.scenario).estimate
        return PuschLink(channels, 1).send(estimator, 25, slice(1)).sum()

    assert errors(0, perfect=False) == errors(3000, perfect=True) == 0
    assert errors(3000, perfect=False) > 0
