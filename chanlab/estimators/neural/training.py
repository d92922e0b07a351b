"""The one training loop: AdamW, warm-up and cosine decay, checkpoints and early stopping."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from time import perf_counter
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor, nn

from chanlab.errors import InputError
from chanlab.estimators.base import Budget, Checkpoint
from chanlab.estimators.neural.blind_validation import BlindSample
from chanlab.estimators.neural.calibration import Calibration
from chanlab.estimators.neural.inputs import Example
from chanlab.estimators.neural.validation import ValidationSample
from chanlab.radio.channel_set import ChannelSet

if TYPE_CHECKING:
    from chanlab.estimators.neural.estimator import NeuralEstimator

_CHECKPOINTS = 8
_PATIENCE = 4  # checkpoints without a new best
_VALIDATION_SHARE = 0.08  # of the budget
_LEAST_TRAINING_SHARE = 1 / 3  # of `Budget.seconds`, however long scoring will take
_WARM_UP = 0.05  # of a phase
_STEP_COST = 3  # a training step costs about this many forward passes


@dataclass(frozen=True)
class _Best:
    nmse_db: float
    weights: dict[str, Tensor]
    calibration: Calibration


class Trainer:
    """Spends one budget on one model, in one or more calls of `run`."""

    def __init__(
        self,
        model: "NeuralEstimator",
        train: ChannelSet,
        validation: ChannelSet,
        budget: Budget,
        started: float,
    ) -> None:
        """`started` is the `perf_counter` from which `budget.seconds` counts."""
        self.model, self.train, self.budget = model, train, budget
        self.rng = np.random.default_rng(budget.seed)
        self.step = 0
        self._steps = budget.steps
        if budget.steps is None and budget.seconds is None:
            self._steps = model.default_steps
        self._spent = 0.0  # the shares of the phases so far
        self._stopped = False
        self._best: _Best | None = None

        affordable = math.inf  # observations that could be estimated with the whole budget
        self._seconds_per_estimate = 0.0
        if self._steps is not None:
            affordable = self._steps * model.settings.batch_size * _STEP_COST
        if budget.seconds is not None:
            self._seconds_per_estimate = _time_one_estimate(model, validation)
            affordable = min(affordable, budget.seconds / self._seconds_per_estimate)
        size = affordable * _VALIDATION_SHARE / _CHECKPOINTS
        kind = ValidationSample if validation.has_truth else BlindSample
        self._sample = kind.of(validation, size)
        # Where even the smallest sample is too dear, there are fewer checkpoints.
        self._checkpoints = int(np.clip(_CHECKPOINTS * size / len(self._sample), 2, _CHECKPOINTS))
        self._started, self._ready = started, perf_counter()

    def run(
        self,
        loss: Callable[[Example], Tensor],
        *,
        share: float = 1.0,
        parameters: Iterable[nn.Parameter] | None = None,
        learning_rate: float | None = None,
        weight_decay: float | None = None,
        validate: bool = True,
        draw: Callable[[], Example] | None = None,
    ) -> None:
        """Train for a `share` of the budget, and end with the best weights seen so far.

        The shares of a fit add up to 1. All but `parameters` are frozen meanwhile. A phase whose
        loss is not about the final estimate sets `validate` to False, and keeps its last weights.
        `draw` replaces the default batches, for example by crops; it should use `self.rng`.
        """
        if self._stopped:
            return
        network, settings = self.model.network, self.model.settings
        if parameters is None:
            parameters = (p for p in network.parameters() if p.requires_grad)
        trained = list(parameters)
        peak = learning_rate or settings.learning_rate
        decay = settings.weight_decay if weight_decay is None else weight_decay
        optimiser = torch.optim.AdamW(
            trained, peak, betas=(0.9, 0.99), weight_decay=decay, fused=True
        )
        begin, end = self._progress(), min(self._spent + share, 1.0)
        self._spent = end
        length = max(end - begin, 1e-9)
        checkpoints = max(1, round(self._checkpoints * share))
        done, passed, stale, losses = 0.0, 0, 0, []
        with _only(trained, network):
            while done < 1 and stale < _PATIENCE and not self._stopped:
                network.train()
                value = loss((draw or self.draw)())
                losses.append(self._finite(value.item(), "the training loss"))
                optimiser.zero_grad()
                value.backward()
                nn.utils.clip_grad_norm_(trained, 1.0, foreach=True)
                self.step += 1
                # Never backwards, though `_progress` recedes when scoring turns out to be quicker.
                reached = (self._progress() - begin) / length + 1e-9
                before, done = done, min(max(reached, done), 1.0)
                optimiser.param_groups[0]["lr"] = peak * _schedule((before + done) / 2)
                optimiser.step()
                if validate and int(done * checkpoints) > passed:
                    passed = int(done * checkpoints)
                    stale = 0 if self._check(float(np.mean(losses))) else stale + 1
                    losses = []
        network.eval()
        if validate and self._best:
            network.load_state_dict(self._best.weights)
            self.model.calibration = self._best.calibration

    def draw(self) -> Example:
        """A batch of training trajectories with fresh noise."""
        return self.model.example(self.train.draw(self.rng, self.model.settings.batch_size))

    def _progress(self) -> float:
        """The share that is spent of whichever runs out first, steps or seconds."""
        by_steps = 0.0 if self._steps is None else self.step / max(self._steps, 1)
        if (seconds := self.budget.seconds) is None:
            return by_steps
        afterwards = self.budget.scored_afterwards * len(self.train.scenario.snr_db)
        reserve = (afterwards + len(self._sample)) * self._seconds_per_estimate
        left = seconds - (self._ready - self._started) - reserve
        allowed = max(left, seconds * _LEAST_TRAINING_SHARE, 1e-9)
        return max(by_steps, (perf_counter() - self._ready) / allowed)

    def _check(self, train_loss: float) -> bool:
        """Score and report the weights as they are; True if they are the best so far."""
        network = self.model.network.eval()
        progress, start = min(self._progress(), 1.0), perf_counter()
        nmse_db, calibration = self._sample.score(self.model.estimate)
        self._finite(nmse_db, "the validation error")
        if self.model.device.type == "cpu":  # where the model will be scored
            self._seconds_per_estimate = (perf_counter() - start) / len(self._sample)
        if report := self.budget.report:
            self._stopped = report(Checkpoint(self.step, progress, train_loss, nmse_db)) is False
        if self._best and nmse_db >= self._best.nmse_db:
            return False
        weights = {name: tensor.clone() for name, tensor in network.state_dict().items()}
        self._best = _Best(nmse_db, weights, calibration)
        return True

    def _finite(self, value: float, what: str) -> float:
        if not math.isfinite(value):
            raise InputError(
                f"{self.model.name} diverged: {what} is {value} at step {self.step}; "
                f"lower learning_rate from {self.model.settings.learning_rate:g}"
            )
        return value


def _schedule(done: float) -> float:
    """The learning rate as a share of its peak."""
    return min(done / _WARM_UP, 1.0) * (1 + math.cos(math.pi * done)) / 2


def _time_one_estimate(model: "NeuralEstimator", validation: ChannelSet) -> float:
    batch = next(validation.take(slice(1)).at_snr(validation.scenario.snr_db[0]))
    times = []
    for _ in range(2):  # the first call also fills caches
        start = perf_counter()
        model.estimate(batch.observation)
        times.append(perf_counter() - start)
    return min(times)


@contextmanager
def _only(trained: list[nn.Parameter], network: nn.Module) -> Iterator[None]:
    """Compute gradients for `trained` alone."""
    chosen = set(trained)
    before = {parameter: parameter.requires_grad for parameter in network.parameters()}
    for parameter in before:
        parameter.requires_grad_(parameter in chosen)
    try:
        yield
    finally:
        for parameter, required in before.items():
            parameter.requires_grad_(required)
            parameter.grad = None
