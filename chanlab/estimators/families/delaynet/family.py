"""The `delaynet` family: its settings, its loss, and how any array reaches the receiver."""

from dataclasses import replace
from functools import lru_cache
from math import prod
from typing import Literal

import numpy as np
import torch
from pydantic import Field
from torch import Tensor, nn

from chanlab.estimators.base import Budget
from chanlab.estimators.families.delaynet.cells import LONGEST_PART
from chanlab.estimators.families.delaynet.lessons import Lessons
from chanlab.estimators.families.delaynet.loss import slot_loss
from chanlab.estimators.families.delaynet.receiver import Answer, DelayReceiver
from chanlab.estimators.families.delaynet.weights import kernel_weights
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
    learning_rate: float = Field(default=5e-3, gt=0)
    batch_size: int = Field(default=4, ge=1, le=4096)
    width: int = Field(default=16, ge=1, le=128)
    stages: int = Field(default=4, ge=2, le=8)
    bins: Literal[64, 128, 256, 512] = 512  # of the delay spectrum; fewer also shorten the solves
    profiles: bool = True  # take hints from the tap tables of TDL-A, B and C
    random_share: float = Field(default=0.2, ge=0, le=1)  # of the batches, with random paths


class DelayNet(CompiledEstimator, NeuralEstimator):
    """A network predicts each slot's delay spectrum, and an exact Wiener solve applies it."""

    name = "delaynet"
    kind = "learned Wiener"
    Settings = DelayNetSettings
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

    def build(self) -> nn.Module:
        settings = self.settings
        return DelayReceiver(settings.stages, settings.width, settings.bins, settings.profiles)

    def prepare(self, train: ChannelSet, validation: ChannelSet, budget: Budget) -> None:
        self._kernels = None
        if usual := UsualOffsets.of(train):
            self.network.error_variance.turn_var.fill_(usual.change**2)

    def draw_example(self, train: ChannelSet, rng: np.random.Generator, size: int) -> Example:
        return self.example(Lessons(train, rng, size, self.settings.random_share).draw())

    def forward(self, inputs: Inputs) -> Tensor:
        pilots = torch.view_as_complex(inputs.pilots)
        return torch.view_as_real(self.receive(pilots, inputs.noise_var, inputs.layout)[0])

    def receive(
        self, pilots: Tensor, noise_var: Tensor, layout: PilotLayout
    ) -> tuple[Tensor, Tensor]:
        """The channel and its error variance, with the axes of an `Estimate`."""
        slots = int(pilots.shape[1])
        pilots = pilots.flatten(0, 1)
        noise_var = noise_var.flatten()
        subarrays = _subarrays(layout)
        answers = [
            self._answer(pilots[:, antennas], noise_var, part) for antennas, part in subarrays
        ]
        channel, error_var = answers[0].channel, answers[0].error_var
        if len(answers) > 1:
            order = np.argsort(np.concatenate([antennas for antennas, _ in subarrays]))
            channel = torch.cat([each.channel for each in answers], dim=1)[:, order]
            variances = [each.error_var + 0 * each.channel.real for each in answers]
            error_var = torch.cat(variances, dim=1)[:, order]
        return channel.unflatten(0, (-1, slots)), error_var.unflatten(0, (-1, slots))

    def kernel(self, guard: bool = False) -> Kernel | None:
        return super().kernel(guard) if self.device.type == "cpu" else None

    def kernel_model(self, guard: bool) -> KernelModel:
        settings = self.settings.model_dump(include={"width", "stages", "bins", "profiles"})
        settings |= {"guard": guard, "longest_part": LONGEST_PART[self.settings.bins]}
        return KernelModel("delaynet", settings, kernel_weights(self.network))

    def estimate_normalised(
        self, observation: Observation, noise_var: Real
    ) -> tuple[Complex, Real]:
        values, layout = observation.values, observation.layout
        if (kernel := self.kernel()) and (found := _in_kernel(kernel, values, noise_var, layout)):
            return found
        size = max(1, self.chunk_values // prod(layout.channel_shape(values.shape)[1:]))
        pilots = torch.from_numpy(values).to(self.device).split(size)
        noise = torch.tensor(noise_var, dtype=torch.float32, device=self.device).split(size)
        with torch.no_grad():
            parts = [self.receive(*chunk, layout) for chunk in zip(pilots, noise, strict=True)]
        channel, error_var = (torch.cat(each).cpu().numpy() for each in zip(*parts, strict=True))
        return channel, error_var

    def loss(self, example: Example) -> Tensor:
        inputs = example.inputs
        subarrays = _subarrays(inputs.layout)
        antennas, layout = subarrays[int(torch.randint(len(subarrays), ()))]
        pilots = torch.view_as_complex(inputs.pilots).flatten(0, 1)[:, antennas]
        truth = torch.view_as_complex(example.truth).flatten(0, 1)[:, antennas]
        noise_var = inputs.noise_var.flatten()
        answer = self._answer(pilots, noise_var, layout)
        labelled = None if example.labelled is None else example.labelled[:, 0, antennas]
        return slot_loss(answer, pilots, truth, noise_var, layout, labelled)

    def _answer(self, pilots: Tensor, noise_var: Tensor, layout: PilotLayout) -> Answer:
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
    """Antennas that are estimated together, which share their pilots, and their layout."""
    by_pilots: dict[tuple[int, ...], list[int]] = {}
    for antenna, pilots in enumerate(layout.pilot_subcarriers):
        by_pilots.setdefault(pilots, []).append(antenna)
    found = []
    for pilots, antennas in by_pilots.items():
        for some in np.array_split(antennas, -(-len(antennas) // _MOST_ANTENNAS)):
            shape = (1, len(some), 1)
            rows = (pilots,) * len(some)
            part = replace(layout, array_shape=shape, pilot_subcarriers=rows, precoder_edges=())
            found.append((some, part))
    return found
