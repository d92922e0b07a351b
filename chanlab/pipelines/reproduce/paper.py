"""What a paper's module declares: its datasets, its models, and how they are judged."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

from chanlab.estimators.base import WITHOUT_STAGES, Budget, Family
from chanlab.estimators.space import Value
from chanlab.pipelines.reproduce.bench import Bench
from chanlab.pipelines.reproduce.results import Findings
from chanlab.pipelines.trial import Job, View
from chanlab.radio.scenario import AnyScenario
from chanlab.radio.scenario_file import parse_scenario


@dataclass(frozen=True)
class ModelPlan:
    """One model of a paper.

    A network has exactly one of `share`, `steps` and `same_steps_as`. A family that is fitted in
    one go has none of them.
    """

    label: str
    family: Family
    data: str  # a key of `Plan.scenarios`
    settings: Mapping[str, Value] = field(default_factory=dict)  # changes to the first guess
    share: float | None = None  # of the reproduction's time
    steps: int | None = None
    same_steps_as: str | None = None  # the label of an earlier network
    view: View | None = None  # changes the channels that it is fitted on

    def __post_init__(self) -> None:
        budgets = (self.share, self.steps, self.same_steps_as)
        given = sum(budget is not None for budget in budgets)
        if given != int(self.family.iterative):
            raise ValueError(
                f"{self.label}: a network needs one of share, steps and same_steps_as, "
                "and any other family none"
            )

    def job(self, budget: Budget) -> Job:
        """For the runner. No paper has chanlab's stages around its estimators, so they are off."""
        known = self.family.Settings.model_fields
        stages_off = {name: off for name, off in WITHOUT_STAGES.items() if name in known}
        settings = {**self.settings, **stages_off}
        return Job(self.family, settings, budget, scoring_seconds=None, view=self.view)


@dataclass(frozen=True)
class Plan:
    """All that has to be simulated and fitted before a paper can be judged."""

    scenarios: Mapping[str, AnyScenario]
    models: Sequence[ModelPlan]

    def __post_init__(self) -> None:
        earlier_networks: set[str | None] = {None}
        for model in self.models:
            if model.same_steps_as not in earlier_networks:
                raise ValueError(f"{model.label}: {model.same_steps_as} is no earlier network")
            if model.family.iterative:
                earlier_networks.add(model.label)
        if len({model.label for model in self.models}) < len(self.models):
            raise ValueError("two models have the same label")

    def with_steps(self, steps: int) -> Self:
        """The same plan, in which every network takes so many steps."""
        models = []
        for model in self.models:
            if model.family.iterative:
                model = replace(model, share=None, steps=steps, same_steps_as=None)
            models.append(model)
        return replace(self, models=models)


@dataclass(frozen=True)
class Paper:
    """A paper's module holds one of these as `PAPER`.

    `plan(True)` has the paper's own sizes, batch and amount of data, and budgets in steps.
    `plan(False)` is sized for minutes on one core.
    """

    title: str
    plan: Callable[[bool], Plan]
    judge: Callable[[Bench], Findings]


def variant(scenario: AnyScenario, name: str, **changes: Any) -> AnyScenario:
    """The scenario under another name with some keys changed; a section keeps its other keys."""
    fields = scenario.model_dump(mode="json")
    for key, value in changes.items():
        both_sections = isinstance(value, dict) and isinstance(fields.get(key), dict)
        fields[key] = fields[key] | value if both_sections else value
    return parse_scenario(fields | {"name": name, "description": ""})
