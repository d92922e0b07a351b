"""What the schedule hands out, and how many workers it has for that."""

from dataclasses import dataclass
from enum import Enum, auto

from chanlab.platform.studies import Study
from chanlab.platform.trials import Settings, Trial


class JobKind(Enum):
    """What a job does with its trial."""

    WHOLE = auto()  # fit in one go, and score
    RUNG = auto()  # train up to a rung, and score on the validation sample
    FINAL = auto()  # train on until the sweep ends, and score
    SCORE = auto()  # score the model as its last rung left it


@dataclass(frozen=True)
class Turn:
    """One job for one worker."""

    study: Study
    kind: JobKind
    seconds: float | None = None  # for fitting: in all on a rung, from now on in a final run
    scoring_seconds: float | None = None  # for the whole splits; None leaves them out
    trial: Trial | None = None  # None asks the study for a new one
    settings: Settings | None = None  # of a new trial; None leaves them to the sampler
    is_new: bool = False  # its trial has no result yet, and will count towards --trials
    essential: bool = False  # a family's first result, which may overrun the deadline


@dataclass(frozen=True)
class Workers:
    """How many jobs may be in flight now. With --parallel, some of them wait for a node."""

    total: int
    networks: int  # fewer, if they need GPUs
    present: int  # those of `networks` that would start at once
