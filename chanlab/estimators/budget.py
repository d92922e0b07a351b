"""What a fit may spend, and what it tells its caller meanwhile."""

from collections.abc import Callable
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Checkpoint:
    """One point of a learning curve. Steps and seconds include those of a resumed state."""

    step: int
    progress: float  # the share of the budget spent, 0 to 1
    train_loss: float
    validation_nmse_db: float
    seconds: float = 0.0  # that the fit has taken so far


@dataclass(frozen=True)
class Budget:
    """What one fit may spend. Without `seconds`, the same seed gives the same model.

    `steps` and `seconds` are totals, which include what the state in `resume` has spent. The same
    budget with a state from mid-way continues a fit that was cut off. A larger budget with the
    last state trains a finished model further. A family that ignores `resume` starts again.
    """

    seed: int = 0
    steps: int | None = None  # optimiser steps; None leaves it to the family or to `seconds`
    seconds: float | None = None
    # Trajectories that the caller will score afterwards; `seconds` has to cover them too.
    scored_afterwards: int = 0
    device: str = "cpu"
    # Told of each checkpoint, after `save`. If it returns False, training stops there.
    report: Callable[[Checkpoint], bool] | None = None
    # A state that `save` received from a fit with the same settings and data.
    resume: bytes | None = field(default=None, repr=False)
    # Receives the training state after each tenth of the budget, every few minutes, and at the end.
    save: Callable[[bytes], None] | None = None
