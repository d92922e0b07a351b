import pytest
import torch
from sionna.phy.channel import OFDMChannel
from sionna.phy.channel.tr38901 import TDL
from sionna.phy.nr import PUSCHConfig, PUSCHReceiver, PUSCHTransmitter

from chanlab.errors import InputError
from chanlab.pipelines.link import sionna_estimator
from chanlab.simulators.seeding import seeded_sionna


def transmitter(symbols=14):
    config = PUSCHConfig(symbol_allocation=[0, symbols])
    config.carrier.subcarrier_spacing, config.carrier.n_size_grid = 30, 2
    config.dmrs.config_type, config.dmrs.additional_position = 2, 1
    return PUSCHTransmitter(config)


def test_sionnas_pusch_receiver_decodes_with_the_champion(swept):
    sender = transmitter()
    receiver = PUSCHReceiver(sender, sionna_estimator("narrow", sender.resource_grid))

    fading = TDL("A", 200e-9, 3.5e9, min_speed=5, num_rx_ant=2)
    channel = OFDMChannel(fading, sender.resource_grid, normalize_channel=True)
    with seeded_sionna(0):
        sent, bits = sender(40)
        clear, noisy = channel(sent, 0.05), channel(sent, 0.3)
    assert torch.equal(receiver(clear, 0.05), bits)
    ours, sionnas_ls = (
        (each(noisy, 0.3) != bits).any(-1).sum() for each in (receiver, PUSCHReceiver(sender))
    )
    assert ours < sionnas_ls / 2


def test_a_grid_that_the_model_cannot_take_is_refused_at_once(swept):
    with pytest.raises(InputError, match=r"The grid has 12 symbols.*narrow has 14 symbols"):
        sionna_estimator("narrow", transmitter(symbols=12).resource_grid, family="lmmse")
