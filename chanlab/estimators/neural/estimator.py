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
from pydantic import Field
from torch import Tensor, nn

from chanlab.errors import InputError
from chanlab.estimators.base import AnyEstimator, Budget, Estimator, Hyperparameters, Tensors
from chanlab.estimators.memo import remembered
from chanlab.estimators.neural.calibration import Calibration, channel_power
from chanlab.estimators.neural.devices import CPU, find_device, seeded
from chanlab.estimators.neural.inputs import Example, Inputs
from chanlab.estimators.neural.state import TrainingState
from chanlab.estimators.neural.training import Trainer
from chanlab.estimators.neural.validation import error_floor
from chanlab.estimators.neural.weights import load_weights, weights_of
from chanlab.estimators.space import Value
from chanlab.radio.arrays import Complex, Real, from_db
from chanlab.radio.channel_set import Batch, ChannelSet
from chanlab.radio.observation import Observation
from chanlab.radio.scenario import Scenario

_NETWORK = "network."
# A front end may take this share of a budget's seconds. A short trial gives it more, since the
# trial keeps it however long it is trained later.
_FRONT_END_SHARE = 1 / 3
_LEAST_FRONT_END_S = 30.0


class NeuralSettings(Hyperparameters):
    learning_rate: float = Field(default=3e-3, gt=0)
    weight_decay: float = Field(default=0.0, ge=0)
    batch_size: int = Field(default=8, ge=1, le=4096)  # trajectories
    # Errors are divided by (floor + 1 / (1 + SNR)) ** snr_weighting, about how they grow. Each
    # SNR then counts alike, as it does in the score. 0 gives the plain mean squared error.
    snr_weighting: float = Field(default=0.8, ge=0, le=1)


class NeuralEstimator(Estimator):
    """Write `build` and `forward`. Override `prepare`, `loss` or `teach` where they do not fit."""

    iterative = True
    fits_without_truth = True
    Settings: ClassVar[type[Hyperparameters]] = NeuralSettings
    paper: ClassVar[Mapping[str, Value]] = {}  # the settings of the family's paper
    default_steps: ClassVar[int] = 1000  # for a budget with neither steps nor seconds
    chunk_values: ClassVar[int] = 2**15  # channel values estimated at a time, in whole trajectories

    # A family narrows this to what its `build` returns, as in `network: BeamNetwork`.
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
        """A new network for `self.settings`, with torch's random generator already seeded."""

    @abstractmethod
    def forward(self, inputs: Inputs) -> Tensor:
        """The channel in the units of `inputs`, [batch, slot, antenna, symbol, subcarrier, 2]."""

    def prepare(self, train: ChannelSet, validation: ChannelSet, budget: Budget) -> None:
        """Whatever else has to precede training. A resumed fit calls it again."""

    def linear_parts(self) -> Mapping[str, AnyEstimator]:
        """Models that are fitted before the network, by name. The training state holds them."""
        return {}

    def draw_example(self, train: ChannelSet, rng: np.random.Generator, size: int) -> Example:
        """`size` training trajectories with fresh noise. Another thread may call it."""
        return self.example(train.draw(rng, size))

    def loss(self, example: Example) -> Tensor:
        return example.error(self.forward(example.inputs))

    def teach(self, trainer: Trainer) -> None:
        """Call `trainer.run` once for each phase of training."""
        trainer.run(self.loss)

    def fit(self, train: ChannelSet, validation: ChannelSet, budget: Budget) -> None:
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
        before = self.device  # the CPU, where models are timed and served, unless this is nested
        try:
            self._move(find_device(name))
            yield
        finally:
            self._move(before)

    def inputs(self, observation: Observation) -> Inputs:
        # Up to 5 dB past the scenario's highest SNR, since fading moves each slot's own.
        quietest = 1 / (1 + float(from_db(self.scenario.snr_db[-1] + 5)))
        return Inputs(observation, self.device, (quietest, 2.0))

    def example(self, batch: Batch) -> Example:
        inputs, noise_var = self.inputs(batch.observation), batch.observation.noise_var
        assert noise_var is not None

        def by_snr(snr: Real) -> Real:
            return (self._error_floor + 1 / (1 + snr)) ** -self.settings.snr_weighting

        usual = by_snr(from_db(np.array(self.scenario.snr_db))).mean()
        weight = inputs.power * by_snr(1 / noise_var) / usual
        example = Example(inputs, inputs.scaled(batch.truth), inputs.tensor(weight))
        if batch.labelled is None:
            return example
        return replace(example, labelled=inputs.tensor(batch.labelled.astype(np.float32)))

    def chunks(self, observation: Observation) -> Iterator[Inputs]:
        """The observation a few trajectories at a time, which bounds the network's memory."""
        values, layout, noise_var = observation.values, observation.layout, observation.noise_var
        size = max(1, self.chunk_values // prod(layout.channel_shape(values.shape)[1:]))
        for start in range(0, len(values), size):
            part = slice(start, start + size)
            noise = None if noise_var is None else noise_var[part]
            yield self.inputs(Observation(values[part], layout, noise))

    def pieces(self, grids: Tensor) -> list[slice]:
        """Slices of [grid, ..., feature], for a network that treats each slot and antenna alone.

        One trajectory of a large array can be too much for memory; training takes all at once.
        """
        if self.network.training or torch.onnx.is_in_onnx_export():
            return [slice(None)]
        size = max(1, self.chunk_values // prod(grids.shape[1:-1]))
        return [slice(start, start + size) for start in range(0, len(grids), size)]

    def estimate_normalised(
        self, observation: Observation, noise_var: Real
    ) -> tuple[Complex, Real]:
        informed = Observation(observation.values, observation.layout, noise_var)
        # Not inference_mode: tensors cached here may later take part in training.
        with torch.no_grad():
            parts = [inputs.unscaled(self.forward(inputs)) for inputs in self.chunks(informed)]
        power = channel_power(observation, noise_var)
        return np.concatenate(parts), self.calibration.error_var(power, noise_var)

    @property
    def parameters(self) -> int:
        """The network's trainable weights."""
        return sum(p.numel() for p in self.network.parameters() if p.requires_grad)

    def tensors(self) -> Tensors:
        weights = {_NETWORK + name: array for name, array in weights_of(self.network).items()}
        return weights | {"calibration": self.calibration.knots}

    def load_tensors(self, tensors: Tensors) -> None:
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
                what = (type(part), part.settings, seconds)
                learn = partial(_learned, part, train, validation, budget)
                part.load_tensors(remembered(what, [train, validation], learn))

    def _move(self, device: torch.device) -> None:
        self.device = device
        self.network.to(device).eval()


def named_under(prefix: str, tensors: Tensors) -> Tensors:
    """The tensors whose names begin with `prefix`, by the rest of their names."""
    return {name.removeprefix(prefix): t for name, t in tensors.items() if name.startswith(prefix)}


def _learned(
    model: AnyEstimator, train: ChannelSet, validation: ChannelSet, budget: Budget
) -> Tensors:
    model.fit(train, validation, budget)
    return model.tensors()
