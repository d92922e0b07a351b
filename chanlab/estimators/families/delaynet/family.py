"""The `delaynet` family: its settings, its loss, and how any array reaches the receiver."""

from dataclasses import replace
from functools import lru_cache, partial
from math import ceil, prod
from typing import Literal

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from chanlab.estimators.base import Budget
from chanlab.estimators.families.delaynet.cells import LONGEST_PART
from chanlab.estimators.families.delaynet.layers import broadcast
from chanlab.estimators.families.delaynet.loss import slot_loss
from chanlab.estimators.families.delaynet.receiver import DelayReceiver, SlotEstimate
from chanlab.estimators.families.delaynet.sampling import BatchSampler
from chanlab.estimators.families.delaynet.weights import kernel_weights
from chanlab.estimators.forms import Graph
from chanlab.estimators.kernel.binding import Kernel, KernelModel
from chanlab.estimators.kernel.estimator import CompiledEstimator
from chanlab.estimators.neural import Example, Inputs, NeuralEstimator, NeuralSettings
from chanlab.estimators.space import Choice, FloatRange, IntRange, SearchSpace
from chanlab.estimators.stages.arrays import squared
from chanlab.estimators.stages.usual import UsualOffsets
from chanlab.radio.arrays import Complex, Index, Real
from chanlab.radio.channel_set import ChannelSet
from chanlab.radio.layout import PilotLayout
from chanlab.radio.observation import Observation
from chanlab.radio.scenario import Scenario

# Larger arrays are estimated in equal subarrays, which bounds the matrices over antennas.
_MOST_ANTENNAS = 16
# The noise variances, over the pilots' power, that single precision can work with.
_NOISE_RANGE = (1e-6, 1e3)


class DelayNetSettings(NeuralSettings):
    """The settings of `delaynet`.

    Attributes:
        width: The features of each delay bin in the network.
        stages: The stages of the network. Each one after the first costs one solve.
        bins: The delay bins of the spectrum. Fewer also shorten the parts that are solved at once.
        profiles: Whether the network gets hints from the tap tables of TDL-A, B and C.
        random_share: The share of training batches that hold random paths on other layouts.
    """

    learning_rate: float = Field(default=5e-3, gt=0)
    batch_size: int = Field(default=4, ge=1, le=4096)
    width: int = Field(default=16, ge=1, le=128)
    stages: int = Field(default=4, ge=2, le=8)
    bins: Literal[64, 128, 256, 512] = 512
    profiles: bool = True
    random_share: float = Field(default=0.2, ge=0, le=1)


class DelayNet(CompiledEstimator, NeuralEstimator):
    """A network predicts each slot's delay spectrum, and an exact Wiener solve applies it.

    One fitted model takes any RB count, antenna count and DM-RS. It is trained in PyTorch, where
    `DelayReceiver` has the equations, and estimates in the C kernel.
    """

    name = "delaynet"
    kind = "learned Wiener"
    Settings = DelayNetSettings
    settings: DelayNetSettings
    network: DelayReceiver
    handles_impairments = True
    chunk_values = 2**18

    @classmethod
    def search_space(cls, scenario: Scenario) -> SearchSpace:
        return {
            "width": Choice((4, 8, 12, 16, 24)),
            "stages": IntRange(2, 4),
            "bins": Choice((64, 128, 256, 512)),
            "profiles": Choice((False, True)),
            "learning_rate": FloatRange(3e-3, 2e-2, log=True),
        }

    def unsupported_layout(self, layout: PilotLayout) -> str | None:
        return None

    def build(self) -> DelayReceiver:
        settings = self.settings
        return DelayReceiver(settings.stages, settings.width, settings.bins, settings.profiles)

    def prepare(self, train: ChannelSet, validation: ChannelSet, budget: Budget) -> None:
        self._kernels = None
        if usual := UsualOffsets.of(train):
            self.network.error_variance.turn_var.fill_(usual.change**2)

    def draw_example(self, train: ChannelSet, rng: np.random.Generator, size: int) -> Example:
        sampler = BatchSampler(train, rng, size, self.settings.random_share)
        return self.example(sampler.draw())

    def forward(self, inputs: Inputs) -> Tensor:
        pilots = torch.view_as_complex(inputs.pilots)
        channel, _ = self.receive(pilots, inputs.noise_var, inputs.layout)
        return torch.view_as_real(channel)

    def receive(
        self, pilots: Tensor, noise_var: Tensor, layout: PilotLayout
    ) -> tuple[Tensor, Tensor]:
        """The estimate in PyTorch, for any array.

        Args:
            pilots: The LS estimates, complex [batch, slot, antenna, pilot_symbol, pilot].
            noise_var: The noise variance of one of them, [batch, slot].
            layout: Their places.

        Returns:
            The channel, complex [batch, slot, antenna, symbol, subcarrier], and its error
            variance, which broadcasts to that shape.
        """
        slots = int(pilots.shape[1])
        pilots = pilots.flatten(0, 1)
        noise_var = noise_var.flatten()
        subarrays = _subarrays(layout)
        estimates = [
            self._estimate_subarray(pilots[:, antennas], noise_var, part)
            for antennas, part in subarrays
        ]
        channel = estimates[0].channel
        error_var = estimates[0].error_var
        if len(estimates) > 1:
            order = np.argsort(np.concatenate([antennas for antennas, _ in subarrays]))
            channel = torch.cat([each.channel for each in estimates], dim=1)[:, order]
            variances = [broadcast(each.error_var, each.channel.real) for each in estimates]
            error_var = torch.cat(variances, dim=1)[:, order]
        return channel.unflatten(0, (-1, slots)), error_var.unflatten(0, (-1, slots))

    def exported_graph(self, layout: PilotLayout, slots: int) -> Graph:
        """`receive` is traced as it is, with its own error variance."""
        return partial(self.receive, layout=layout)

    def kernel(self, guard: bool = False) -> Kernel | None:
        return super().kernel(guard) if self.device.type == "cpu" else None

    def kernel_model(self, guard: bool) -> KernelModel:
        settings = self.settings.model_dump(include={"width", "stages", "bins", "profiles"})
        settings |= {"guard": guard, "longest_part": LONGEST_PART[self.settings.bins]}
        return KernelModel("delaynet", settings, kernel_weights(self.network))

    def estimate_normalised(
        self, observation: Observation, noise_var: Real
    ) -> tuple[Complex, Real]:
        values = observation.values
        layout = observation.layout
        kernel = self.kernel()
        if kernel is not None:
            found = _in_kernel(kernel, values, noise_var, layout)
            if found is not None:
                return found
        size = max(1, self.chunk_values // prod(layout.channel_shape(values.shape)[1:]))
        pilots = torch.from_numpy(values).to(self.device).split(size)
        noise = torch.tensor(noise_var, dtype=torch.float32, device=self.device).split(size)
        with torch.no_grad():
            parts = [self.receive(*chunk, layout) for chunk in zip(pilots, noise, strict=True)]
        channel, error_var = (torch.cat(each).cpu().numpy() for each in zip(*parts, strict=True))
        return channel, error_var

    def loss(self, example: Example) -> Tensor:
        """The loss on one subarray, which is chosen at random."""
        inputs = example.inputs
        subarrays = _subarrays(inputs.layout)
        antennas, layout = subarrays[int(torch.randint(len(subarrays), ()))]
        pilots = torch.view_as_complex(inputs.pilots).flatten(0, 1)[:, antennas]
        truth = torch.view_as_complex(example.truth).flatten(0, 1)[:, antennas]
        noise_var = inputs.noise_var.flatten()
        estimate = self._estimate_subarray(pilots, noise_var, layout)
        labelled = None if example.labelled is None else example.labelled[:, 0, antennas]
        return slot_loss(estimate, pilots, truth, noise_var, layout, labelled)

    def _estimate_subarray(
        self, pilots: Tensor, noise_var: Tensor, layout: PilotLayout
    ) -> SlotEstimate:
        power = squared(pilots).mean(dim=(1, 2, 3)) + 1e-12
        low, high = _NOISE_RANGE
        noise_var = torch.minimum(torch.maximum(noise_var, low * power), high * power)
        return self.network(pilots, noise_var, layout)


def _in_kernel(
    kernel: Kernel, values: Complex, noise_var: Real, layout: PilotLayout
) -> tuple[Complex, Real] | None:
    """As `DelayNet.receive`; None if the kernel does not take one of the subarrays."""
    subarrays = _subarrays(layout)
    channel = np.empty(layout.channel_shape(values.shape), np.complex64)
    error_var = np.empty(channel.shape, np.float32)
    for antennas, part in subarrays:
        found = kernel.run(values[:, :, antennas], noise_var, part)
        if found is None:
            return None
        if len(subarrays) == 1:
            return found.channel, found.error_var
        channel[:, :, antennas] = found.channel
        error_var[:, :, antennas] = found.error_var
    return channel, error_var


@lru_cache(maxsize=128)
def _subarrays(layout: PilotLayout) -> list[tuple[Index, PilotLayout]]:
    """The groups of antennas that are estimated together, each with its own layout."""
    by_pilots: dict[tuple[int, ...], list[int]] = {}
    for antenna, pilots in enumerate(layout.pilot_subcarriers):
        by_pilots.setdefault(pilots, []).append(antenna)
    found = []
    for pilots, antennas in by_pilots.items():
        for members in np.array_split(antennas, ceil(len(antennas) / _MOST_ANTENNAS)):
            shape = (1, len(members), 1)
            rows = (pilots,) * len(members)
            part = replace(layout, array_shape=shape, pilot_subcarriers=rows, precoder_edges=())
            found.append((members, part))
    return found
