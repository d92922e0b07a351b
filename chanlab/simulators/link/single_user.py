"""One stream over a scenario's grid, one block a slot.

Antennas that share their pilots receive, and the equaliser combines them. Antennas with pilots of
their own transmit to one antenna, with the matched filter w = h* / |h| of the true channel; the
receiver knows w, and equalises with its estimate of h times w.

The data meets the same offsets, interferer and spur as the pilots. The equaliser is told the power
of the last two on each subcarrier, whatever the estimator, so gaps are due to the estimate alone.
"""

from math import prod
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from chanlab.radio.arrays import Index, Real, from_db
from chanlab.radio.awgn import add_noise
from chanlab.radio.channel_set import Batch, ChannelSet
from chanlab.radio.layout import PilotLayout
from chanlab.radio.observation import Estimate, Observation
from chanlab.simulators.link.equaliser import equalise
from chanlab.simulators.link.mcs import Mcs
from chanlab.simulators.link.modem import Modem
from chanlab.simulators.link.search import Estimator

# Sent at a time. The decoder is fastest while its messages fit the processor's cache.
_BATCH_BITS = 2**16
_BATCH_VALUES = 2**19
_DATA_STREAM = 1  # keeps the bits and the data's noise apart from the pilots' noise


class SingleUserLink:
    """A `search.Link`. Bits and noise depend on the trajectory and the SNR, not on the estimator.

    Args:
        channels: Their layouts may differ in the subcarrier spacing only.
        mcs: The modulation and the code rate.
        known_noise: Whether estimators are told the thermal noise variance.
    """

    def __init__(self, channels: ChannelSet, mcs: Mcs, *, known_noise: bool = False) -> None:
        layout = channels.layouts[0]
        shape = channels.scenario.trajectory_shape
        elements = np.flatnonzero(data_elements(layout))  # frequency first, as NR maps them
        self._modem = Modem(mcs, len(elements))
        self._elements = elements[: self._modem.symbols]
        self._channels = channels
        self._known_noise = known_noise
        self._precoded = not layout.shares_pilots

        self.trajectories = len(channels)
        self.bits = self._modem.bits
        coded_bits = shape[0] * len(elements) * mcs.bits_per_symbol
        self.batch = max(1, min(_BATCH_BITS // coded_bits, _BATCH_VALUES // prod(shape)))
        self.shannon_snr_db = shannon_snr_db(mcs, layout.antennas)

    def send(self, estimator: Estimator | None, snr_db: float, trajectories: slice) -> Index:
        """Wrong bits, [trajectory, block]. No estimator means perfect knowledge."""
        channels = self._channels.take(trajectories)
        positions = []
        parts = []
        for batch in channels.at_snr(snr_db):
            positions.append(batch.positions)
            parts.append(self._receive(estimator, batch, channels.rows, snr_db))
        symbols, noise_var, sent = (torch.cat(each) for each in zip(*parts, strict=True))
        errors = self._modem.bit_errors(symbols, noise_var, sent).numpy()
        # The batches came layout by layout.
        return errors.reshape(len(channels), -1)[np.argsort(np.concatenate(positions))]

    def _receive(
        self, estimator: Estimator | None, batch: Batch, rows: Index, snr_db: float
    ) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        """The equalised symbols, their noise variance and the bits sent, each [block, ...]."""
        estimate = self._estimate(estimator, batch)
        truth = self._on_data(batch.truth)
        channel = self._on_data(estimate.channel)
        error_var = self._on_data(np.broadcast_to(estimate.error_var, batch.truth.shape))
        if self._precoded:
            norm = np.linalg.norm(truth, axis=-1, keepdims=True)
            precoder = truth.conj() / np.where(norm > 0, norm, 1)
            truth = norm
            channel = (channel * precoder).sum(-1, keepdims=True)
            error_var = (error_var * np.abs(precoder) ** 2).sum(-1, keepdims=True)

        streams = [self._data_stream(row, snr_db) for row in rows[batch.positions]]
        bits = [
            rng.integers(2, size=(truth.shape[1], self.bits), dtype=np.uint8) for rng in streams
        ]
        sent = torch.from_numpy(np.concatenate(bits).astype(np.float32))
        symbols = self._modem.modulate(sent).numpy().reshape(*truth.shape[:3], 1)
        thermal_var = from_db(np.array([-snr_db]))
        interference_var = self._interference_var(batch, thermal_var)
        by_trajectory = zip(truth * symbols, thermal_var + interference_var, streams, strict=True)
        received = np.stack([add_noise(*each) for each in by_trajectory])
        # The estimate's error times a symbol of unit power counts as noise.
        disturbance = estimate.noise_var[..., None, None] + interference_var + error_var
        equalised, noise_var = equalise(
            torch.as_tensor(received, dtype=torch.complex64),
            torch.as_tensor(channel[..., None], dtype=torch.complex64),
            torch.as_tensor(disturbance, dtype=torch.float32),
        )
        return equalised.reshape(len(sent), -1), noise_var.reshape(len(sent), -1), sent

    def _estimate(self, estimator: Estimator | None, batch: Batch) -> Estimate:
        observation = batch.observation
        if estimator is None:
            assert observation.noise_var is not None
            return Estimate(batch.truth, np.zeros(()), observation.noise_var)
        if not self._known_noise:
            observation = Observation(observation.values, observation.layout)
        return estimator(observation)

    def _on_data(self, grid: NDArray[Any]) -> NDArray[Any]:
        """[batch, slot, antenna, symbol, subcarrier] to [batch, slot, element, antenna]."""
        return grid.reshape(*grid.shape[:3], -1)[..., self._elements].swapaxes(2, 3)

    def _interference_var(self, batch: Batch, thermal_var: Real) -> Real:
        """Of the interferer and the spur on the data, [batch, 1, element or 1, 1]."""
        if batch.distortion is None:
            return np.zeros((len(batch.truth), 1, 1, 1))
        layout = batch.observation.layout
        by_subcarrier = batch.distortion.interference_var(layout, thermal_var)
        return by_subcarrier[:, None, self._elements % layout.subcarriers, None]

    def _data_stream(self, row: int, snr_db: float) -> np.random.Generator:
        """Gives one trajectory's bits, and then the noise on its data."""
        key = [self._channels.scenario.seed, row, round(snr_db * 1000) % 2**32, _DATA_STREAM]
        return np.random.default_rng(key)


def data_elements(layout: PilotLayout) -> NDArray[np.bool_]:
    """[symbol, subcarrier]: where no antenna has a pilot.

    A grid that holds nothing but pilots is sent twice over the same channel, then with data.
    """
    used = np.tile(layout.used, (layout.symbols, 1))
    free = used & ~layout.pilot_mask.any(axis=0)
    return free if free.any() else used


def shannon_snr_db(mcs: Mcs, antennas: int) -> float:
    """Where a channel without fading, with the whole array gain, could just carry this rate."""
    return float(10 * np.log10((mcs.qam**mcs.code_rate - 1) / antennas))
