"""What a paper's module works with: its datasets, and one clock that all its fits share."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from time import perf_counter
from typing import Any

from chanlab.estimators.base import AnyEstimator, Budget, Checkpoint, ModelT, without_stages
from chanlab.pipelines.generate import OnProgress, ignore_progress
from chanlab.pipelines.reproduce.results import Findings, Fit
from chanlab.radio.channel_set import ChannelSet
from chanlab.radio.measures import Errors, measure
from chanlab.radio.scenario import AnyScenario
from chanlab.radio.scenario_file import parse_scenario


@dataclass(frozen=True)
class Data:
    """One dataset. `whole` is all three splits, for conditions that no model is trained on."""

    scenario: Any
    train: ChannelSet[Any]
    validation: ChannelSet[Any]
    test: ChannelSet[Any]
    whole: ChannelSet[Any]


class Bench:
    """Fits and scores models one after another, in this process."""

    def __init__(
        self, data: Mapping[str, Data], seconds: float, on_progress: OnProgress = ignore_progress
    ) -> None:
        self.data = data  # by the keys of `Paper.scenarios`
        self.seconds = seconds
        self.fits: list[Fit] = []
        self.models: dict[str, AnyEstimator] = {}  # by label
        self._on_progress = on_progress
        self._unspent = 1.0  # the share of the time that no fit has claimed yet
        self._started = perf_counter()

    @property
    def elapsed(self) -> float:
        return perf_counter() - self._started

    def fit(self, label: str, model: ModelT, data: Data, share: float = 0.0) -> ModelT:
        """Fit `model` in a `share` of the time; one that is not iterative needs none.

        What the shares leave of 1 is for scoring. If the work so far ran late, the later fits
        are cut in proportion, though to no less than a third.
        The papers have no stages around their estimators, so the model goes without them.
        """
        model = without_stages(model)
        if share > self._unspent + 1e-9 or (model.iterative and share <= 0):
            raise ValueError(f"{label} needs a share above 0 and up to {self._unspent:.3g}")
        seconds = None
        if share:
            whole = (self.seconds - self.elapsed) / max(self._unspent, share)
            seconds = share * max(whole, self.seconds / 3)
            self._unspent -= share
        steps, start = None, perf_counter()

        def report(checkpoint: Checkpoint) -> bool:
            nonlocal steps
            steps = checkpoint.step
            self.announce(f"Fitting {label}")
            return True

        self.announce(f"Fitting {label}")
        model.fit(data.train, data.validation, Budget(seconds=seconds, report=report))
        settings, took = model.settings.model_dump(mode="json"), perf_counter() - start
        self.fits.append(Fit(label, model.name, settings, model.parameters, took, steps))
        self.models[label] = model
        return model

    def score(
        self,
        models: Mapping[str, AnyEstimator],
        channels: ChannelSet[Any],
        snr_db: Sequence[float] | None = None,
    ) -> dict[str, Errors]:
        """Each model's errors by its label, on the same channels and noise."""
        errors = {}
        for label, model in models.items():
            self.announce(f"Scoring {label}")
            errors[label] = measure(model.estimate, channels, snr_db)
        return errors

    def announce(self, doing: str) -> None:
        self._on_progress(doing, min(self.elapsed / self.seconds, 1.0))


@dataclass(frozen=True)
class Paper:
    """A paper's module holds one of these as `PAPER`."""

    title: str
    scenarios: Callable[[], Mapping[str, AnyScenario]]  # simulated before the clock starts
    run: Callable[[Bench], Findings]


def variant(scenario: AnyScenario, name: str, **changes: Any) -> AnyScenario:
    """The scenario under another name with some keys changed; a section keeps its other keys."""
    fields = scenario.model_dump(mode="json")
    for key, value in changes.items():
        both_sections = isinstance(value, dict) and isinstance(fields.get(key), dict)
        fields[key] = fields[key] | value if both_sections else value
    return parse_scenario(fields | {"name": name, "description": ""})
