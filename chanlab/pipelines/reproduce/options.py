"""How a reproduction is run."""

from dataclasses import dataclass

from chanlab.errors import InputError
from chanlab.pipelines.runner.runner import Resources


@dataclass(frozen=True)
class ReproduceOptions:
    """The first two decide the models. A reproduction may go on with other values of the rest."""

    paper_scale: bool = False  # the paper's own sizes, batch and amount of data
    steps: int | None = None  # for every network, in place of its share of the time
    parallel: int = 1  # fits at a time
    cpus: int = 1  # for each fit, and for judging
    gpus: float = 0
    fresh: bool = False  # start anew, even if the same reproduction was cut short

    def __post_init__(self) -> None:
        for name in ("steps", "parallel", "cpus"):
            count = getattr(self, name)
            if count is not None and count < 1:
                raise InputError(f"{name} must be positive, not {count}")

    @property
    def resources(self) -> Resources:
        return Resources(self.cpus, self.gpus)
