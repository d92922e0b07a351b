"""All that a fit needs to continue, as safetensors bytes. Nothing is pickled.

It holds no random generator: each step seeds its own from the budget's seed and its number.
"""

import json
from dataclasses import asdict, dataclass, field
from typing import Any, Self

import numpy as np
from safetensors import SafetensorError
from safetensors.numpy import load, save

from chanlab.errors import InputError
from chanlab.estimators.base import Tensors
from chanlab.estimators.storage import check_format, join_complex, split_complex

FORMAT = 1
_FACTS = "facts"  # the name of the tensor that holds everything else, as JSON


@dataclass
class Position:
    """How far a fit has come."""

    step: int = 0
    seconds: float = 0.0  # of the whole fit
    training_seconds: float = 0.0  # without those of preparing
    phase: int = -1  # counts the calls of `Trainer.run` from 0
    begin: float = 0.0  # the share of the budget that was spent when the learning rate warmed up
    done: float = 0.0  # the share of the way from there to the phase's end
    losses: list[float] = field(default_factory=list)  # since the last checkpoint
    best_nmse_db: float | None = None


@dataclass(frozen=True)
class Plan:
    """A budget, and the validation that it affords."""

    steps: int | None
    seconds: float | None
    sample_size: float  # observations at each checkpoint
    checkpoints: int


@dataclass(frozen=True)
class TrainingState:
    """A fit at one step.

    Attributes:
        family: The name of the model's family.
        settings: Its settings, as JSON values.
        plan: The budget that the fit had.
        position: How far it had come.
        groups: The tensors by group: the current `weights`, the `best` ones so far with their
            `calibration`, the `optimiser`'s moments, and one group for each front end.
    """

    family: str
    settings: dict[str, Any]
    plan: Plan
    position: Position
    groups: dict[str, Tensors]

    def to_bytes(self) -> bytes:
        """The state as a safetensors file, whose tensors are named `GROUP/NAME`."""
        named = {
            f"{group}/{name}": tensor
            for group, tensors in self.groups.items()
            for name, tensor in tensors.items()
        }
        real, complex_names = split_complex(named)
        facts = {
            "format": FORMAT,
            "family": self.family,
            "settings": self.settings,
            "plan": asdict(self.plan),
            "position": asdict(self.position),
            "groups": list(self.groups),
            "complex_tensors": complex_names,
        }
        return save(real | {_FACTS: np.frombuffer(json.dumps(facts).encode(), np.uint8)})

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        """The inverse of `to_bytes`.

        Raises:
            InputError: The bytes are damaged, or have another format.
        """
        try:
            tensors = load(data)
            facts = json.loads(tensors.pop(_FACTS).tobytes())
        except (SafetensorError, KeyError, ValueError) as error:
            raise InputError(f"the training state is damaged ({error}): start afresh") from None
        check_format("the training state", facts.get("format"), FORMAT)
        groups: dict[str, Tensors] = {group: {} for group in facts["groups"]}
        for key, tensor in join_complex(tensors, facts["complex_tensors"]).items():
            group, _, name = key.partition("/")
            groups[group][name] = tensor
        plan = Plan(**facts["plan"])
        position = Position(**facts["position"])
        return cls(facts["family"], facts["settings"], plan, position, groups)

    def check(self, family: str, settings: dict[str, Any]) -> None:
        """Raise `InputError` unless this is the state of that family with those settings."""
        if family != self.family:
            raise InputError(f"the training state is one of {self.family}, not of {family}")
        for key, value in settings.items():
            if self.settings.get(key) != value:
                raise InputError(
                    f"the training state has {key} {self.settings.get(key)!r}, not {value!r}: "
                    "continue with the same settings, or start afresh"
                )
