"""The one training loop: AdamW, checkpoints, and a state from which it continues."""

import math
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace

import numpy as np
from torch import nn
from torch.optim import AdamW

from chanlab.errors import InputError
from chanlab.estimators.base import Budget, Checkpoint, Tensors
from chanlab.estimators.neural import batches
from chanlab.estimators.neural.batches import Loss
from chanlab.estimators.neural.calibration import Calibration
from chanlab.estimators.neural.clock import Clock, learning_rate_share
from chanlab.estimators.neural.devices import batch_bytes, seed_torch
from chanlab.estimators.neural.inputs import Example
from chanlab.estimators.neural.state import Position, TrainingState
from chanlab.estimators.neural.trainable import Trainable
from chanlab.estimators.neural.validation import Validator
from chanlab.estimators.neural.weights import load_moments, load_weights, moments_of, weights_of
from chanlab.radio.channel_set import ChannelSet

_ADAM_BETAS = (0.9, 0.99)
_LARGEST_GRADIENT_NORM = 1.0
# The state is saved after each tenth of the budget, and whenever this long has passed.
_SAVES_IN_A_BUDGET = 10
_LONGEST_UNSAVED_S = 180
_ROUNDING = 1e-9  # shares of the budget that are this close count as equal


class Trainer:
    """Spends one budget on one model, in one call of `run` for each phase of training.

    Args:
        model: The model to train, which is on its training device already.
        train: The trajectories that batches are drawn from.
        validation: The trajectories that are scored at the checkpoints.
        budget: The steps or seconds to spend, the seed, and the callbacks.
        started: The `perf_counter` from which `budget.seconds` counts.
        resumed: The state from which training continues, if any.
    """

    def __init__(
        self,
        model: Trainable,
        train: ChannelSet,
        validation: ChannelSet,
        budget: Budget,
        started: float,
        resumed: TrainingState | None = None,
    ) -> None:
        if budget.steps is None and budget.seconds is None:
            budget = replace(budget, steps=model.default_steps)
        self.model = model
        self.train = train
        self.budget = budget
        self.rng = np.random.default_rng(budget.seed)
        self._resumed = resumed  # until the phase that continues it has begun
        self._position = replace(resumed.position) if resumed else Position()
        # One example shows what a step costs in time and memory.
        self._probe = model.draw_example(train, np.random.default_rng(0), 1)
        crop_share = self._probe.crop.of(self._probe.truth).numel() / self._probe.truth.numel()
        step_size = model.settings.batch_size * crop_share
        earlier_plan = resumed.plan if resumed else None
        self._validator = Validator(model.estimate, validation, budget, step_size, earlier_plan)
        self._clock = Clock(self._position, started)
        self._phase = -1
        self._phase_end = 0.0  # as a share of the budget
        self._stopped = False
        self._best_weights: Tensors = {}
        self._best_calibration = model.calibration

    @property
    def step(self) -> int:
        """The optimiser steps so far."""
        return self._position.step

    def run(
        self,
        loss: Loss,
        *,
        share: float = 1.0,
        parameters: Iterable[nn.Parameter] | None = None,
        learning_rate: float | None = None,
        weight_decay: float | None = None,
        validate: bool = True,
        draw: Callable[[], Example] | None = None,
    ) -> None:
        """Train for one phase, and end with the best weights so far.

        A resumed fit skips the phases that it has finished.

        Args:
            loss: Gives the mean loss of an `Example`, as a scalar tensor.
            share: This phase's share of the budget. The shares of a fit add up to 1.
            parameters: The weights to train, by default all. The others are frozen meanwhile.
            learning_rate: The peak rate, by default that of the settings.
            weight_decay: By default that of the settings.
            validate: False for a phase whose loss is not about the final estimate, such as
                pretraining. It then has no checkpoints, and keeps its last weights.
            draw: Gives a whole batch, which is never cut into parts, in place of the model's
                `draw_example`. All that is random in it must come from `self.rng`.

        Raises:
            InputError: The loss or the validation error is not finite.
        """
        self._phase += 1
        self._phase_end = min(self._phase_end + share, 1.0)
        if self._stopped or self._skips_phase(validate):
            return
        network = self.model.network
        settings = self.model.settings
        if parameters is None:
            parameters = (p for p in network.parameters() if p.requires_grad)
        trained = list(parameters)
        peak_rate = learning_rate or settings.learning_rate
        optimiser = AdamW(
            trained,
            peak_rate,
            betas=_ADAM_BETAS,
            weight_decay=settings.weight_decay if weight_decay is None else weight_decay,
            fused=self.model.device.type in ("cpu", "cuda"),
        )
        self._begin_phase(optimiser)
        position = self._position
        with _others_frozen(trained, network):
            sizes = [settings.batch_size] if draw else self._part_sizes(loss)
            with closing(self._examples(draw, sizes)) as parts:
                while position.done < 1 and not self._stopped:
                    optimiser.zero_grad()
                    self._backpropagate(loss, parts, sizes)
                    nn.utils.clip_grad_norm_(trained, _LARGEST_GRADIENT_NORM)
                    done_before = position.done
                    self._count_step()
                    rate_share = learning_rate_share((done_before + position.done) / 2)
                    optimiser.param_groups[0]["lr"] = peak_rate * rate_share
                    optimiser.step()
                    self._after_step(done_before, optimiser, validate)
        network.eval()
        if validate and self._best_weights:
            load_weights(network, self._best_weights)
            self.model.calibration = self._best_calibration

    def draw(self) -> Example:
        """A batch of training trajectories with fresh noise."""
        return self.model.draw_example(self.train, self.rng, self.model.settings.batch_size)

    def _skips_phase(self, validate: bool) -> bool:
        """A larger budget takes a finished phase up again, unless that was pretraining."""
        if self._resumed is None or self._phase == self._resumed.position.phase:
            return False
        same_budget = self._resumed.plan == self._validator.plan
        return same_budget or not validate or self._progress() + _ROUNDING >= self._phase_end

    def _begin_phase(self, optimiser: AdamW) -> None:
        position = self._position
        state = self._resumed
        self._resumed = None
        if state:
            self._restore(state, optimiser)
            if state.plan == self._validator.plan:
                return
        position.phase = self._phase
        position.begin = self._progress()
        # A new phase takes at least one step. A resumed one may have spent its budget already.
        is_spent = state is not None and position.begin + _ROUNDING >= self._phase_end
        position.done = 1.0 if is_spent else 0.0
        position.losses = []

    def _restore(self, state: TrainingState, optimiser: AdamW) -> None:
        network = self.model.network
        self._best_weights = state.groups["best"]
        self._best_calibration = Calibration(state.groups["calibration"]["knots"])
        if self._best_weights and state.plan != self._validator.plan:
            # Later checkpoints are scored on another sample, so the best one is scored on it too.
            load_weights(network.eval(), self._best_weights)
            self._position.best_nmse_db, self._best_calibration = self._validator.score()
        load_weights(network, state.groups["weights"])
        if self._phase == state.position.phase:
            load_moments(optimiser, state.groups["optimiser"])

    def _part_sizes(self, loss: Loss) -> list[int]:
        model = self.model
        model.network.eval()  # so that this changes no batch statistics
        seed_torch(0, model.device)
        needed = batches.bytes_to_train(loss, self._probe)
        return batches.part_sizes(model.settings.batch_size, needed, batch_bytes(model.device))

    def _examples(
        self, draw: Callable[[], Example] | None, sizes: list[int]
    ) -> Generator[Example, None, None]:
        def draw_part(size: int) -> Example:
            return draw() if draw else self.model.draw_example(self.train, self.rng, size)

        parts = batches.examples(draw_part, sizes, self.rng, self.budget.seed, self.step)
        return batches.prefetched(parts) if batches.prefetches(self.model.device) else parts

    def _backpropagate(self, loss: Loss, parts: Iterator[Example], sizes: list[int]) -> None:
        self.model.network.train()
        seed_torch(hash((self.budget.seed, self.step)), self.model.device)
        mean_loss = batches.accumulate_gradients(loss, parts, sizes)
        self._require_finite(mean_loss, "the training loss")
        self._position.losses.append(mean_loss)

    def _count_step(self) -> None:
        position = self._position
        position.step += 1
        length = self._phase_end - position.begin
        reached = (self._progress() - position.begin) / length if length > _ROUNDING else 1.0
        # Never backwards, though `_progress` recedes when scoring turns out to be quicker.
        position.done = min(max(reached + _ROUNDING, position.done), 1.0)

    def _progress(self) -> float:
        """The share that is spent of whichever runs out first, steps or seconds."""
        steps = self.budget.steps
        by_steps = 0.0 if steps is None else self.step / max(steps, 1)
        if self.budget.seconds is None:
            return by_steps
        return max(by_steps, self._clock.share_of(self.budget.seconds, self._validator.reserve_s))

    def _after_step(self, done_before: float, optimiser: AdamW, validate: bool) -> None:
        """Validate, save and report, each if it is due."""
        position = self._position
        length = self._phase_end - position.begin
        before = position.begin + length * done_before
        now = position.begin + length * position.done

        def passed_one_of(marks: int) -> bool:
            """Whether this step ended the phase, or passed one of so many evenly spaced marks."""
            crossed = int(now * marks + _ROUNDING) > int(before * marks + _ROUNDING)
            return crossed or position.done == 1

        checkpoint = None
        if validate and passed_one_of(self._validator.plan.checkpoints):
            checkpoint = self._validate(now)
        overdue = self._clock.seconds - position.seconds > _LONGEST_UNSAVED_S
        if checkpoint or overdue or passed_one_of(_SAVES_IN_A_BUDGET):
            self._save(optimiser)
        if checkpoint and self.budget.report:
            self._stopped = self.budget.report(checkpoint) is False

    def _validate(self, progress: float) -> Checkpoint:
        """Score the weights as they are, and keep them unless earlier ones were clearly better."""
        position = self._position
        network = self.model.network.eval()
        nmse_db, calibration = self._validator.score()
        self._require_finite(nmse_db, "the validation error")
        best_db = nmse_db if position.best_nmse_db is None else position.best_nmse_db
        position.best_nmse_db = min(best_db, nmse_db)
        if nmse_db < best_db + self._validator.tolerance_db:
            self._best_weights = weights_of(network)
            self._best_calibration = calibration
        train_loss = float(np.mean(position.losses))
        position.losses = []
        return Checkpoint(self.step, progress, train_loss, nmse_db, self._clock.seconds)

    def _save(self, optimiser: AdamW) -> None:
        model = self.model
        self._position.seconds = self._clock.seconds
        self._position.training_seconds = self._clock.training_seconds
        if self.budget.save is None:
            return
        groups = {name: part.tensors() for name, part in model.linear_parts().items()}
        groups |= {
            "weights": weights_of(model.network),
            "optimiser": moments_of(optimiser),
            "best": self._best_weights,
            "calibration": {"knots": self._best_calibration.knots},
        }
        settings = model.settings.model_dump(mode="json")
        state = TrainingState(model.name, settings, self._validator.plan, self._position, groups)
        self.budget.save(state.to_bytes())

    def _require_finite(self, value: float, what: str) -> None:
        if not math.isfinite(value):
            raise InputError(
                f"{self.model.name} diverged: {what} is {value} at step {self.step}; "
                f"lower learning_rate from {self.model.settings.learning_rate:g}"
            )


@contextmanager
def _others_frozen(trained: list[nn.Parameter], network: nn.Module) -> Iterator[None]:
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
