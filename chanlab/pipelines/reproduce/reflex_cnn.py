"""The ReFLEX paper's baseline CNN-RB/SNR: one small network for each RB count and SNR.

The paper names the channel estimator of NVIDIA Aerial's notebook, with 32 channels. That is a
residual network over the delay bins of one antenna, whose layer norms tie it to one length.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from pydantic import Field
from torch import Tensor, nn

from chanlab.estimators.base import AnyEstimator
from chanlab.estimators.neural import Inputs
from chanlab.estimators.neural.crop import Crop
from chanlab.estimators.neural.denoiser import Band, DenoiserSettings, PilotDenoiser
from chanlab.pipelines.reproduce.paper import ModelPlan
from chanlab.radio.arrays import to_db
from chanlab.radio.channel_set import ChannelSet
from chanlab.radio.layout import SUBCARRIERS_PER_RB, PilotLayout
from chanlab.radio.observation import Estimate, Observation
from chanlab.radio.scenario import Scenario

CNN = "CNN-RB/SNR"
DMRS_LABEL = "cnn on DM-RS"  # begins the labels of the networks for the link
_DILATIONS = (1, 3)  # of the two residual blocks
_DMRS_PERIOD = 6  # a port of type 2 has the first two of every six subcarriers


class DelayCnnSettings(DenoiserSettings):
    learning_rate: float = Field(default=1e-2, gt=0)
    snr_weighting: float = Field(default=0.0, ge=0, le=1)
    width: int = Field(default=32, ge=1)
    pilots: int = Field(default=24, ge=1)  # the one length that it takes
    antennas: int = Field(default=4, ge=1)  # of each channel, that a training step learns from


class DelayNetwork(nn.Module):
    """[sequence, 2, delay bin] to a correction of the same shape, which starts at zero."""

    def __init__(self, width: int, bins: int) -> None:
        super().__init__()
        self.head = _convolution(2, width)
        self.blocks = nn.ModuleList(
            nn.Sequential(
                _convolution(width, width, dilation),
                nn.LayerNorm([width, bins]),
                nn.ReLU(),
                _convolution(width, width, dilation),
                nn.LayerNorm([width, bins]),
            )
            for dilation in _DILATIONS
        )
        self.tail = _convolution(width, 2)
        nn.init.zeros_(self.tail.weight)

    def forward(self, response: Tensor) -> Tensor:
        features = self.head(response).relu()
        for block in self.blocks:
            features = (features + block(features)).relu()
        correction: Tensor = self.tail(features)
        return correction


class DelayCnn(PilotDenoiser):
    """Denoises the pilots of each antenna alone, in the delay domain.

    It corrects the Wiener estimate of each single pilot, so that a short training is enough.
    """

    name = "delay-cnn"
    kind = "CNN"
    Settings = DelayCnnSettings
    settings: DelayCnnSettings

    def build(self) -> DelayNetwork:
        return DelayNetwork(self.settings.width, self.settings.pilots)

    def unsupported_layout(self, layout: PilotLayout) -> str | None:
        if layout.pilot_index.shape[1] != self.settings.pilots:
            return f"it takes only {self.settings.pilots} pilots a symbol"
        return super().unsupported_layout(layout)

    def draw_crop(self, rng: np.random.Generator, slots: int, layout: PilotLayout) -> Crop:
        count = min(self.settings.antennas, layout.antennas)
        return Crop(antennas=rng.choice(layout.antennas, count, replace=False).tolist())

    def denoise(self, band: Band, inputs: Inputs) -> Tensor:
        pilots = torch.view_as_complex(band.pilots.contiguous())
        response = torch.fft.fftshift(torch.fft.ifft(pilots, norm="ortho"), dim=-1)
        sequences = torch.view_as_real(response).flatten(0, 3).mT
        output = self.network(sequences).mT.reshape(band.pilots.shape).contiguous()
        in_delay = torch.fft.ifftshift(torch.view_as_complex(output), dim=-1)
        correction = torch.view_as_real(torch.fft.fft(in_delay, norm="ortho"))
        # The pilots have unit power, noise included, and the network knows its one SNR.
        noise_share = 1 / (1 + 10 ** (self.scenario.snr_db[0] / 10))
        wiener_error = (noise_share * (1 - noise_share)) ** 0.5
        denoised: Tensor = (1 - noise_share) * band.pilots + wiener_error * correction
        return denoised


@dataclass(frozen=True)
class CnnBySnr:
    """The networks of one RB count as one estimator, which takes that of the nearest SNR."""

    networks: Mapping[float, AnyEstimator]  # by SNR in dB

    @classmethod
    def of(cls, models: Mapping[str, AnyEstimator], rb: int, *, dmrs: bool = False) -> "CnnBySnr":
        """From a reproduction's models, by their labels."""
        prefix = _label_prefix(rb, dmrs)
        own = [model for label, model in models.items() if label.startswith(prefix)]
        return cls({model.scenario.snr_db[0]: model for model in own})

    def estimate(self, observation: Observation) -> Estimate:
        """For channels of unit power, all with the same given noise variance."""
        assert observation.noise_var is not None
        snr_db = -float(to_db(observation.noise_var.mean()))
        nearest = min(self.networks, key=lambda trained_db: abs(trained_db - snr_db))
        return self.networks[nearest].estimate(observation)


def cnn_plan(rb: int, snr_db: float, data: str, *, dmrs: bool = False, **budget: Any) -> ModelPlan:
    """The network for a pilot on every subcarrier, or with `dmrs` for those of one PUSCH user."""
    subcarriers = range(rb * SUBCARRIERS_PER_RB)
    pilots = tuple(k for k in subcarriers if not dmrs or k % _DMRS_PERIOD < 2)
    view = partial(_one_operating_point, len(subcarriers), pilots, snr_db)
    label = f"{_label_prefix(rb, dmrs)}{snr_db:g} dB"
    return ModelPlan(label, DelayCnn, data, {"pilots": len(pilots)}, view=view, **budget)


def _label_prefix(rb: int, dmrs: bool) -> str:
    return f"{DMRS_LABEL}, {rb} RB, " if dmrs else f"cnn, {rb} RB, "


def _one_operating_point(
    subcarriers: int, pilots: tuple[int, ...], snr_db: float, channels: ChannelSet
) -> ChannelSet:
    scenario = channels.scenario
    assert isinstance(scenario, Scenario)
    dense = scenario.layout(subcarriers)
    layout = replace(dense, pilot_subcarriers=(pilots,) * dense.antennas)
    one_snr = scenario.model_copy(update={"snr_db": (snr_db,)})
    return replace(channels, scenario=one_snr, layouts=(layout,))


def _convolution(inputs: int, outputs: int, dilation: int = 1) -> nn.Conv1d:
    return nn.Conv1d(inputs, outputs, 3, padding=dilation, dilation=dilation, bias=False)
