"""Several users on one allocation, through Sionna's PUSCH transmitter and receiver.

The setting is that of "ReFLEX: Length-Generalizable CSI Denoising for MIMO-OFDM via
Relative-Frequency Bias": one layer a user, mapping type B, double-symbol DM-RS of type 2 with one
additional position, and 16-QAM at rate 658/1024. User u has DM-RS port u.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import torch
from sionna.phy.mapping import Demapper
from sionna.phy.nr import PUSCHConfig, PUSCHReceiver, PUSCHTransmitter, TBDecoder

from chanlab.errors import InputError
from chanlab.radio.arrays import Complex, Index, Real, from_db
from chanlab.radio.awgn import add_noise
from chanlab.radio.channel_set import ChannelSet
from chanlab.radio.layout import SUBCARRIERS_PER_RB, PilotLayout
from chanlab.simulators.link.equaliser import equalise
from chanlab.simulators.link.grid_estimator import GridEstimator
from chanlab.simulators.link.mcs import Mcs
from chanlab.simulators.link.modem import CPU, ITERATIONS
from chanlab.simulators.link.search import Estimator
from chanlab.simulators.link.single_user import shannon_snr_db

MAX_USERS = 12  # the ports of double-symbol DM-RS of type 2
MCS = Mcs(16, 658 / 1024)
# Its row in TS 38.214, Table 5.1.3.1-2.
_MCS_TABLE = 2
_MCS_INDEX = 10


class PuschLink:
    """A slot takes one of `channels` for each user, and carries one block of each.

    A channel of one symbol is held for the whole slot. SNR is one user's mean power on a data
    element of one antenna, over the noise. The receiver knows the noise variance.

    Each user has the offsets of its own channel. The interferer and the spur are those of the
    slot's first user, and the equaliser is told their power on each subcarrier.
    """

    batch = 1

    def __init__(self, channels: ChannelSet, users: int) -> None:
        """`channels` are seen through one layout, which sets the allocation."""
        if not 1 <= users <= min(MAX_USERS, len(channels)):
            raise InputError(
                f"{users} users do not fit: there are {MAX_USERS} DM-RS ports and "
                f"{len(channels)} channels"
            )
        (self._layout,) = channels.layouts
        self._channels = channels
        self._users = users
        configs = [_config(self._layout, user) for user in range(users)]
        self.transmitter = PUSCHTransmitter(configs, return_bits=False, **CPU)
        # A decoder is made from the encoder, which Sionna's transmitter does not make public.
        encoder = self.transmitter._tb_encoder  # noqa: SLF001
        self._decoder = TBDecoder(encoder, ITERATIONS, "boxplus", **CPU)
        self._demapper = Demapper("maxlog", "qam", MCS.bits_per_symbol, **CPU)
        self._data = self.transmitter.pilot_pattern.mask[0, 0] == 0

        self.trajectories = len(channels) // users
        self.bits = int(configs[0].tb_size)
        self.shannon_snr_db = shannon_snr_db(MCS, self._layout.antennas)

    def send(self, estimator: Estimator | None, snr_db: float, trajectories: slice) -> Index:
        """Wrong bits, [slot, user]. No estimator means perfect knowledge."""
        grid = self.transmitter.resource_grid
        csi = "perfect" if estimator is None else GridEstimator(estimator, self._layout, grid)
        slots = range(self.trajectories)[trajectories]
        return np.array([self._slot(csi, snr_db, slot) for slot in slots])

    def detect(
        self,
        y: torch.Tensor,
        h_hat: torch.Tensor,
        err_var: torch.Tensor,
        no: torch.Tensor,
        interference_var: torch.Tensor | float = 0.0,  # [element, 1]
    ) -> torch.Tensor:
        """The LLRs of Sionna's LMMSE `LinearDetector`, at a cost linear in the antennas.

        The first four arguments have Sionna's names and shapes: the received grid, the channel
        estimate, its error variance and the noise variance.
        """
        received = y[:, 0][..., self._data].mT  # [batch, element, antenna]
        channel = h_hat[:, 0, :, :, 0][..., self._data].permute(0, 3, 1, 2)
        error_var = err_var.broadcast_to(h_hat.shape)[:, 0, :, :, 0].sum(2)[..., self._data].mT
        symbols, noise_var = equalise(received, channel, no + interference_var + error_var)
        return self._demapper(symbols.mT, noise_var.mT)[:, :, None]

    def _slot(self, csi: GridEstimator | str, snr_db: float, slot: int) -> Index:
        rng = np.random.default_rng(
            [self._channels.scenario.seed, slot, round(snr_db * 1e3) % 2**32]
        )
        bits = torch.tensor(rng.integers(2, size=(1, self._users, self.bits)), dtype=torch.float32)
        sent = self.transmitter(bits)  # [1, user, 1, symbol, subcarrier]
        own = self._channels.take(slice(slot * self._users, (slot + 1) * self._users))
        by_user = torch.from_numpy(self._over_the_slot(own))
        channel = by_user.transpose(0, 1)[None, None, :, :, None].expand(1, 1, -1, *sent.shape[1:])
        noise_var = float(from_db(-snr_db))
        interference_var = self._interference_var(own, noise_var)
        clean = (channel * sent).sum((3, 4)).numpy()  # [1, 1, antenna, symbol, subcarrier]
        received = add_noise(clean, noise_var + interference_var.reshape(1, 1, 1, 1, -1), rng)

        on_grid = torch.tensor(interference_var, dtype=torch.float32).expand(self._data.shape)
        detect = partial(self.detect, interference_var=on_grid[self._data][:, None])
        receiver = PUSCHReceiver(self.transmitter, csi, detect, self._decoder, **CPU)
        decoded = receiver(torch.from_numpy(received), noise_var, channel)
        return (decoded != bits).sum(2)[0].numpy()

    def _over_the_slot(self, users: ChannelSet) -> Complex:
        """Their channels in the first slot, [user, antenna, symbol or 1, subcarrier]."""
        channel = np.concatenate(list(users.clean(self._layout)))
        distortion = users.distortion()
        if distortion and self._layout.symbols == 1:
            # The channel is held, but a frequency offset goes on turning it.
            phases = distortion.phases(replace(self._layout, symbols=len(self._data)))
            channel = channel * phases * phases[..., :1, :].conj()
        return channel[:, 0]

    def _interference_var(self, users: ChannelSet, noise_var: float) -> Real:
        """Of the interferer and the spur, [subcarrier]."""
        distortion = users.distortion(slice(1))
        if distortion is None:
            return np.zeros(self._layout.subcarriers)
        return distortion.interference_var(self._layout, np.array([noise_var]))[0]


def _config(layout: PilotLayout, user: int) -> PUSCHConfig:
    config = PUSCHConfig(mapping_type="B", n_rnti=user + 1)
    config.carrier.subcarrier_spacing = layout.scs_khz
    config.carrier.n_size_grid = layout.subcarriers // SUBCARRIERS_PER_RB
    config.tb.mcs_table = _MCS_TABLE
    config.tb.mcs_index = _MCS_INDEX
    dmrs = config.dmrs
    dmrs.config_type = 2
    dmrs.length = 2
    dmrs.additional_position = 1
    dmrs.num_cdm_groups_without_data = 3
    dmrs.dmrs_port_set = [user]
    return config
