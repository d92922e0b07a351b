"""The base class of the neural families."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from math import prod
from time import perf_counter
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from chanlab.errors import InputError
from chanlab.estimators.base import AnyEstimator, Budget, Estimator, Hyperparameters, Tensors
from chanlab.estimators.forms import Graph
from chanlab.estimators.memo import remembered
from chanlab.estimators.neural.calibration import Calibration, channel_power
from chanlab.estimators.neural.devices import CPU, find_device, seeded
from chanlab.estimators.neural.exported import NetworkGraph
from chanlab.estimators.neural.inputs import Example, Inputs
from chanlab.estimators.neural.settings import NeuralSettings as NeuralSettings
from chanlab.estimators.neural.state import TrainingState
from chanlab.estimators.neural.training import Trainer
from chanlab.estimators.neural.validation import error_floor
from chanlab.estimators.neural.weights import load_weights, weights_of
from chanlab.estimators.space import Value
from chanlab.radio.arrays import Complex, Real, from_db
from chanlab.radio.channel_set import Batch, ChannelSet
from chanlab.radio.layout import PilotLayout
from chanlab.radio.observation import Observation
from chanlab.radio.scenario import Scenario

_NETWORK = "network."  # the prefix of the network's weights among the stored tensors
# A front end may take this share of a budget's seconds. A short trial gives it more, since the
# trial keeps it however long it is trained later.
_FRONT_END_SHARE = 1 / 3
_LEAST_FRONT_END_S = 30.0
# Fading moves each slot's own SNR, so training meets this much more than the scenario's highest.
_FADING_MARGIN_DB = 5
# Over the pilots' measured power, which includes the noise but is itself noisy.
_LARGEST_NOISE_VAR = 2.0


class NeuralEstimator(Estimator):
    """A family whose estimate comes from a PyTorch network, trained by the shared loop.

    A subclass sets `name`, and writes `build` and `forward`. It overrides `prepare`,
    `draw_example`, `loss` or `teach` where the defaults do not suit it. The base class scales the
    inputs, trains, resumes, stores the weights and calibrates the error variance.

    Args:
        scenario: The scenario that the model is made for.
        settings: Changes to the family's first guess.

    Attributes:
        paper: The settings of the family's paper, if it has one.
        default_steps: The optimiser steps of a budget with neither steps nor seconds.
        chunk_values: The channel values that are estimated at a time, which bounds the memory.
        network: What `build` returned. A family narrows its type, as in `network: BeamNetwork`.
        device: Where the network is: the CPU, except in `fit` and `on_device`.
        calibration: Gives the error variance, from the errors on the validation data.

    Raises:
        InputError: The family cannot handle the scenario, or a setting is not valid.
    """

    iterative = True
    fits_without_truth = True
    Settings: ClassVar[type[Hyperparameters]] = NeuralSettings
    paper: ClassVar[Mapping[str, Value]] = {}
    default_steps: ClassVar[int] = 1000
    chunk_values: ClassVar[int] = 2**15

    settings: NeuralSettings
    network: nn.Module

    def __init__(self, scenario: Scenario, settings: Mapping[str, Value] | None = None) -> None:
        super().__init__(scenario, settings)
        self.device = CPU
        self.calibration = Calibration.uninformed()
        self._error_floor = 0.0
        with seeded(0, self.device):
            self.network = self.build().eval()

    @abstractmethod
    def build(self) -> nn.Module:
        """A new network for `self.settings`. Torch's random generator is seeded already."""

    @abstractmethod
    def forward(self, inputs: Inputs) -> Tensor:
        """The channel in the units of `inputs`, [batch, slot, antenna, symbol, subcarrier, 2].

        Slot n may use slots up to n, and nothing of the batch's other trajectories.
        """

    def prepare(self, train: ChannelSet, validation: ChannelSet, budget: Budget) -> None:
        """Do whatever else has to precede training. A resumed fit calls it again."""

    def linear_parts(self) -> Mapping[str, AnyEstimator]:
        """The models that are fitted before the network, by name. The training state holds them."""
        return {}

    def draw_example(self, train: ChannelSet, rng: np.random.Generator, size: int) -> Example:
        """`size` training trajectories with fresh noise: a batch, or one part of a large batch.

        All that is random must come from `rng`. On a GPU, another thread calls it.
        """
        return self.example(train.draw(rng, size))

    def loss(self, example: Example) -> Tensor:
        """The scalar that training minimises, as a mean over the example's trajectories."""
        return example.error(self.forward(example.inputs))

    def teach(self, trainer: Trainer) -> None:
        """Train the network, with one call of `trainer.run` for each phase."""
        trainer.run(self.loss)

    def fit(self, train: ChannelSet, validation: ChannelSet, budget: Budget) -> None:
        """Fit the `linear_parts`, build a new network, `prepare` it and train it.

        Args:
            train: The trajectories that batches are drawn from.
            validation: The trajectories that choose the checkpoint and calibrate the error
                variance.
            budget: The steps or seconds, the seed, the device and a state to resume from.

        Raises:
            InputError: A split is empty, the device is missing, the state is that of another
                model, or training diverges.
        """
        started = perf_counter()
        if not len(train) or not len(validation):
            raise InputError(
                f"{self.name} needs training and validation trajectories, and has "
                f"{len(train)} and {len(validation)}: use a larger dataset"
            )
        device = find_device(budget.device)
        resumed = None
        if budget.resume is not None:
            resumed = TrainingState.from_bytes(budget.resume)
            resumed.check(self.name, self.settings.model_dump(mode="json"))
        self._error_floor = error_floor(train) if train.has_truth else 0.0
        self._fit_linear_parts(train, validation, budget.seconds, resumed)
        with seeded(budget.seed, device):
            self.network = self.build().eval()
            # The state is this network's, and not that of a model which `prepare` may fit.
            self.prepare(train, validation, replace(budget, resume=None, save=None))
            with self.on_device(budget.device):
                self.teach(Trainer(self, train, validation, budget, started, resumed))

    @contextmanager
    def on_device(self, name: str) -> Iterator[None]:
        """A context in which the network is on the torch device `name`, such as "cuda".

        Raises:
            InputError: This host does not have the device.
        """
        before = self.device  # the CPU, where models are timed and served, unless this is nested
        try:
            self._move(find_device(name))
            yield
        finally:
            self._move(before)

    def inputs(self, observation: Observation) -> Inputs:
        """The observation as `forward` takes it, on the network's device."""
        highest_snr = float(from_db(self.scenario.snr_db[-1] + _FADING_MARGIN_DB))
        least_noise_var = 1 / (1 + highest_snr)
        return Inputs(observation, self.device, (least_noise_var, _LARGEST_NOISE_VAR))

    def example(self, batch: Batch) -> Example:
        """A batch as `loss` takes it, with each slot weighted as `snr_weighting` says."""
        inputs = self.inputs(batch.observation)
        noise_var = batch.observation.noise_var
        assert noise_var is not None

        def weight_at(snr: Real) -> Real:
            return (self._error_floor + 1 / (1 + snr)) ** -self.settings.snr_weighting

        mean_weight = weight_at(from_db(np.array(self.scenario.snr_db))).mean()
        weight = inputs.power * weight_at(1 / noise_var) / mean_weight
        example = Example(inputs, inputs.scaled(batch.truth), inputs.tensor(weight))
        if batch.labelled is None:
            return example
        return replace(example, labelled=inputs.tensor(batch.labelled.astype(np.float32)))

    def chunks(self, observation: Observation) -> Iterator[Inputs]:
        """The observation a few trajectories at a time, which bounds the network's memory."""
        values = observation.values
        layout = observation.layout
        noise_var = observation.noise_var
        size = max(1, self.chunk_values // prod(layout.channel_shape(values.shape)[1:]))
        for start in range(0, len(values), size):
            part = slice(start, start + size)
            noise = None if noise_var is None else noise_var[part]
            yield self.inputs(Observation(values[part], layout, noise))

    def pieces(self, grids: Tensor) -> list[slice]:
        """Slices of the first axis of `grids`, [grid, ..., feature], that each fit the memory.

        This is for a network that treats each slot and antenna as a grid of its own, since even
        one trajectory of a large array can be too much. Training and export take all at once.
        """
        if self.network.training or torch.onnx.is_in_onnx_export():
            return [slice(None)]
        size = max(1, self.chunk_values // prod(grids.shape[1:-1]))
        return [slice(start, start + size) for start in range(0, len(grids), size)]

    def estimate_normalised(
        self, observation: Observation, noise_var: Real
    ) -> tuple[Complex, Real]:
        """The channel from `forward`, and a calibrated error variance, [batch, slot]."""
        with_noise_var = Observation(observation.values, observation.layout, noise_var)
        chunks = self.chunks(with_noise_var)
        # Not inference_mode: tensors cached here may later take part in training.
        with torch.no_grad():
            parts = [inputs.unscaled(self.forward(inputs)) for inputs in chunks]
        power = channel_power(observation, noise_var)
        return np.concatenate(parts), self.calibration.error_var(power, noise_var)

    def exported_graph(self, layout: PilotLayout, slots: int) -> Graph:
        """`forward` traces if it uses only the tensors of `Inputs`, and no `len` of a batch."""
        return NetworkGraph(self.inputs, self.forward, self.calibration, layout)

    @property
    def parameters(self) -> int:
        """The number of the network's trainable weights."""
        return sum(p.numel() for p in self.network.parameters() if p.requires_grad)

    def tensors(self) -> Tensors:
        """The weights as `network.NAME`, and the error variance's `calibration`."""
        weights = {_NETWORK + name: array for name, array in weights_of(self.network).items()}
        return weights | {"calibration": self.calibration.knots}

    def load_tensors(self, tensors: Tensors) -> None:
        """The inverse of `tensors`.

        Raises:
            InputError: The tensors are those of a network with other settings.
        """
        try:
            load_weights(self.network, named_under(_NETWORK, tensors))
            self.calibration = Calibration(tensors["calibration"])
        except (RuntimeError, KeyError) as error:
            cause = " ".join(str(error).split())[:200]
            raise InputError(f"the weights do not fit {self.name}'s settings: {cause}") from None

    def _fit_linear_parts(
        self,
        train: ChannelSet,
        validation: ChannelSet,
        seconds: float | None,
        resumed: TrainingState | None,
    ) -> None:
        if seconds is not None:
            seconds = max(seconds * _FRONT_END_SHARE, _LEAST_FRONT_END_S)
        budget = Budget(seconds=seconds)  # with one seed, so that a sweep's trials share the fit
        for name, part in self.linear_parts().items():
            if resumed:
                part.load_tensors(resumed.groups[name])
            elif part.learns:
                cache_key = (type(part), part.settings, seconds)
                fit = partial(_fitted_tensors, part, train, validation, budget)
                part.load_tensors(remembered(cache_key, [train, validation], fit))

    def _move(self, device: torch.device) -> None:
        self.device = device
        self.network.to(device).eval()


def named_under(prefix: str, tensors: Tensors) -> Tensors:
    """The tensors whose names begin with `prefix`, by the rest of their names."""
    return {name.removeprefix(prefix): t for name, t in tensors.items() if name.startswith(prefix)}


def _fitted_tensors(
    model: AnyEstimator, train: ChannelSet, validation: ChannelSet, budget: Budget
) -> Tensors:
    model.fit(train, validation, budget)
    return model.tensors()
