"""What `train`, `sweep` and `reproduce` fit their models on."""

from dataclasses import dataclass
from typing import Self

from chanlab.pipelines.generate import OnProgress, generate, ignore_progress, resolve
from chanlab.pipelines.scoring import check_size
from chanlab.platform.datasets import DatasetVersion
from chanlab.platform.workspace import Workspace
from chanlab.radio.scenario import AnyScenario


@dataclass(frozen=True)
class Subject:
    """A scenario, and its dataset version if there is one yet.

    Finding it is quick, so a command can check its options against `scenario` before it starts
    Ray and asks for the `dataset`.
    """

    workspace: Workspace
    scenario: AnyScenario
    stored: DatasetVersion | None = None

    @classmethod
    def find(cls, workspace: Workspace, reference: str) -> Self:
        """By a preset's or dataset's name, NAME@VERSION or a scenario file.

        Raises NotFoundError if there is no such thing, and InputError if its dataset is too small.
        """
        found = resolve(workspace, reference)
        if isinstance(found, DatasetVersion):
            return cls(workspace, found.scenario, check_size(found))
        return cls(workspace, found)

    @property
    def competes_in(self) -> str:
        """The name that its models are registered under."""
        return self.stored.competes_in if self.stored else self.scenario.name

    def dataset(self, on_progress: OnProgress = ignore_progress) -> DatasetVersion:
        """The stored version, or else a newly simulated one. Raises InputError if too small."""
        return self.stored or check_size(generate(self.workspace, self.scenario, on_progress))
