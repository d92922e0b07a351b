"""What a fit may spend, and what it tells its caller meanwhile."""

from collections.abc import Callable
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Checkpoint:
    """One point of a learning curve. Steps and seconds include those of a resumed state.

    Attributes:
        step: The optimiser steps so far.
        progress: The share of the budget that is spent, from 0 to 1.
        train_loss: The mean loss since the last checkpoint, in the family's own units.
        validation_nmse_db: The NMSE on validation data, in dB.
        seconds: The time that the fit has taken so far.
    """

    step: int
    progress: float
    train_loss: float
    validation_nmse_db: float
    seconds: float = 0.0


@dataclass(frozen=True)
class Budget:
    """What one fit may spend. Without `seconds`, the same seed gives the same model.

    `steps` and `seconds` are totals, which include what the state in `resume` has spent. The same
    budget with a state from mid-way continues a fit that was cut off. A larger budget with the
    last state trains a finished model further. A family that ignores `resume` starts again.

    Attributes:
        seed: Seeds every random choice of the fit.
        steps: Optimiser steps. None leaves their number to `seconds`, or else to the family.
        seconds: Wall-clock time. None sets no limit.
        scored_afterwards: The trajectories that the caller will score after the fit. `seconds`
            has to cover them too.
        device: The torch device on which a network trains, such as "cpu" or "cuda".
        report: Is told of each checkpoint, after `save`. If it returns False, training stops.
        resume: A state that `save` received from a fit with the same settings and data.
        save: Receives the training state after each tenth of the budget, every few minutes, and
            at the end.
    """

    seed: int = 0
    steps: int | None = None
    seconds: float | None = None
    scored_afterwards: int = 0
    device: str = "cpu"
    report: Callable[[Checkpoint], bool] | None = None
    resume: bytes | None = field(default=None, repr=False)
    save: Callable[[bytes], None] | None = None
