"""The contract: a family is a subclass of `Estimator`, and an instance is one of its models."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from copy import copy
from dataclasses import replace
from functools import wraps
from typing import Any, ClassVar, Generic

import numpy as np
from numpy.typing import NDArray
from pydantic import ValidationError
from typing_extensions import TypeVar

from chanlab.errors import InputError
from chanlab.estimators.budget import Budget as Budget
from chanlab.estimators.budget import Checkpoint as Checkpoint
from chanlab.estimators.memo import remembered
from chanlab.estimators.space import Choice, SearchSpace, Value
from chanlab.estimators.stages.chain import Stages
from chanlab.estimators.stages.usual import UsualOffsets
from chanlab.radio.arrays import Complex, Real, energy, expand
from chanlab.radio.channel_set import ChannelSet
from chanlab.radio.layout import LayoutT, PilotLayout
from chanlab.radio.noise import estimate_noise_var
from chanlab.radio.observation import Estimate, Observation
from chanlab.radio.scenario import AnyScenario, Scenario
from chanlab.radio.spec import Section, describe

ScenarioT = TypeVar("ScenarioT", bound=AnyScenario, default=Scenario)
Tensors = dict[str, NDArray[Any]]

# Relative to the observation's power: what single precision can still tell from 0 and infinity.
NOISE_RANGE = (1e-10, 1e10)


class Hyperparameters(Section):
    """A family's settings. Their defaults are its first guess.

    Every OFDM family has the two stages of `chanlab.estimators.stages`.
    """

    align: bool = False  # take timing, frequency offset and slot phase off, and put them back
    guard: bool = True  # check the estimate against the pilots


# For a paper's model, and for a model inside another, which has the stages around both.
WITHOUT_STAGES: Mapping[str, Value] = {"align": False, "guard": False}


class Estimator(ABC, Generic[ScenarioT, LayoutT]):
    """Set `name` and write `estimate_normalised`; override the rest where the family needs it."""

    name: ClassVar[str]
    kind: ClassVar[str] = "linear"  # or CNN, GNN, transformer, fusion, ...
    learns: ClassVar[bool] = True  # whether `fit` lowers the error
    iterative: ClassVar[bool] = False  # whether `fit` spends all the budget that it is given
    scenario_type: ClassVar[type[AnyScenario]] = Scenario
    Settings: ClassVar[type[Section]] = Hyperparameters
    # Whether the family itself removes offsets and weighs each pilot by its own noise.
    handles_impairments: ClassVar[bool] = False
    # For a model that was stored before one of these settings existed: the value that it had.
    former_settings: ClassVar[Mapping[str, Value]] = {}
    # Whether `fit` takes noisy captures, which have `draw` and `at_snr` but no `clean`.
    fits_without_truth: ClassVar[bool] = False

    # An instance of `Settings`. A family declares it again with its own class, for type checkers.
    settings: Section
    usual_offsets: UsualOffsets | None = None  # of the training channels, for `guard`
    _in_fit = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if not hasattr(cls.fit, "behind_stages") and cls.fit is not Estimator.fit:
            cls.fit = _behind_stages(cls.fit)  # type: ignore[method-assign]

    def __init__(self, scenario: ScenarioT, settings: Mapping[str, Value] | None = None) -> None:
        """An unfitted model: the family's first guess, changed by `settings`."""
        if reason := self.why_not(scenario):
            raise InputError(f"{self.name} cannot handle {scenario.name}: {reason}")
        self.scenario = scenario
        try:
            self.settings = self.Settings(**{**self.first_guess(scenario), **(settings or {})})
        except ValidationError as error:
            raise InputError(f"settings of {self.name}: {describe(error)}") from None

    @classmethod
    def why_not(cls, scenario: AnyScenario) -> str | None:
        """Why this family cannot handle the scenario, or None if it can."""
        if not isinstance(scenario, cls.scenario_type):
            return "it is made for another waveform"
        if not (scenario.has_truth or cls.fits_without_truth or cls.fit is Estimator.fit):
            return "it is fitted on true channels, and noisy captures have none"
        return cls.unsupported(scenario)  # type: ignore[arg-type]

    @classmethod
    def unsupported(cls, scenario: ScenarioT) -> str | None:
        """As `why_not`, for a scenario that is known to have this family's waveform."""
        return None

    def unsupported_layout(self, layout: LayoutT) -> str | None:
        """Why this model cannot take an RB count or spacing, or None if it can."""
        if layout in self.scenario.training_layouts:
            return None
        return "it takes only the RB counts and subcarrier spacings that it was trained on"

    @classmethod
    def search_space(cls, scenario: ScenarioT) -> SearchSpace:
        """The settings that a sweep varies. The first guess lies inside."""
        return {}

    @classmethod
    def first_guess(cls, scenario: ScenarioT) -> dict[str, Value]:
        """The settings that a sweep tries first."""
        guess = cls.Settings().model_dump()
        if "align" in cls.stage_space(scenario) and getattr(scenario, "impairments", None):
            return guess | {"align": True}
        return guess

    @classmethod
    def stage_space(cls, scenario: ScenarioT) -> SearchSpace:
        """What a sweep varies besides `search_space`: `align`, where there may be offsets."""
        if cls.handles_impairments or not isinstance(scenario, Scenario):
            return {}
        has_offsets = scenario.impairments and scenario.impairments.has_offsets
        may_have_offsets = has_offsets or not scenario.simulated
        has_setting = getattr(cls.Settings.model_fields.get("align"), "annotation", None) is bool
        return {"align": Choice((False, True))} if may_have_offsets and has_setting else {}

    def fit(
        self, train: ChannelSet[LayoutT], validation: ChannelSet[LayoutT], budget: Budget
    ) -> None:
        """Learn from `train`. `validation` is for stopping and for choosing, nothing else."""

    def tensors(self) -> Tensors:
        """All that `fit` learned."""
        return {}

    def load_tensors(self, tensors: Tensors) -> None:
        """The inverse of `tensors`."""

    @property
    def parameters(self) -> int:
        """How many real numbers were learned."""
        return sum(t.size * (2 if np.iscomplexobj(t) else 1) for t in self.tensors().values())

    @property
    def front_end_name(self) -> str | None:
        """The family whose estimate this model refines, if it refines one."""
        return None

    def front_end_model(self) -> "AnyEstimator | None":
        """That estimate as a fitted model with the same stages, to score it by itself."""
        return None

    def on_device(self, name: str) -> AbstractContextManager[None]:
        """A context in which a network's `estimate` runs on a torch device, such as "cuda"."""
        return nullcontext()

    def estimate_noise(self, observation: Observation[LayoutT]) -> Real:
        """The noise variance of a normalised observation that came without one, [batch, slot]."""
        return estimate_noise_var(observation)  # type: ignore[arg-type]

    @abstractmethod
    def estimate_normalised(
        self, observation: Observation[LayoutT], noise_var: Real
    ) -> tuple[Complex, Real]:
        """The channel and its error variance, for an observation whose first slot has power 1.

        Slot n may use slots up to n, and nothing of the batch's other trajectories.
        """

    def estimate(self, observation: Observation[LayoutT]) -> Estimate:
        """Estimate the channel, at whatever scale the observation has."""
        layout = observation.layout
        if reason := self.unsupported_layout(layout):
            raise InputError(f"{self.name} cannot take this observation: {reason}")
        normalised, power = normalise(observation)
        found = self._estimate_staged(normalised)
        channel = found.channel * expand(np.sqrt(power).astype(np.float32), found.channel.ndim)
        if isinstance(layout, PilotLayout) and layout.unused_subcarriers:
            channel[..., ~layout.used] = 0
        if observation.symbol_phases is not None:
            channel = channel * observation.symbol_phases[:, None, :, None]
        noise_var = observation.noise_var
        if noise_var is None:
            noise_var = found.noise_var * expand(power, found.noise_var.ndim)
        return Estimate(
            channel.astype(np.complex64, copy=False),
            expand(found.error_var, channel.ndim) * expand(power, channel.ndim),
            noise_var,
            found.warnings,
        )

    def _estimate_staged(self, observation: Observation[Any]) -> Estimate:
        """The family's own estimate of a normalised observation, inside the stages."""
        given = observation.noise_var

        def part(values: Complex, layout: Any, noise_var: Real | None) -> Observation[Any]:
            if values is observation.values:
                return observation
            return Observation(values, layout, None if given is None else noise_var)

        def estimate_noise(values: Complex, layout: Any) -> Real:
            return np.clip(self.estimate_noise(part(values, layout, None)), *NOISE_RANGE)

        def core(values: Complex, noise_var: Real, layout: Any) -> tuple[Complex, Real]:
            channel, error_var = self.estimate_normalised(
                part(values, layout, noise_var), noise_var
            )
            return channel, expand(np.asarray(error_var), channel.ndim)

        values, layout = observation.values, observation.layout
        if not isinstance(layout, PilotLayout):
            noise_var = estimate_noise(values, layout) if given is None else given
            return Estimate(*core(values, noise_var, layout), noise_var)
        stages = stages_of(self)
        if self._in_fit:  # the training data is aligned already, and the family is judged alone
            stages = replace(stages, align=False, guard=False)
        noise = estimate_noise if given is None else given
        found = stages.run(core, values, noise, layout, observation.descrambled)
        return Estimate(found.channel, found.error_var, found.noise_var, found.warnings())


AnyEstimator = Estimator[Any, Any]
ModelT = TypeVar("ModelT", bound=AnyEstimator)
Family = type[AnyEstimator]


def stages_of(model: AnyEstimator) -> Stages:
    """A family that gives `align` or `guard` a meaning of its own goes without that stage."""
    return Stages(
        align=getattr(model.settings, "align", False) is True,
        guard=getattr(model.settings, "guard", False) is True,
        usual=model.usual_offsets,
        expects_interference=model.handles_impairments,
        takes=lambda layout: model.unsupported_layout(layout) is None,
    )


def without_stages(model: ModelT) -> ModelT:
    """The same fitted family, with `align` and `guard` off."""
    bare = copy(model)
    bare.settings = model.settings.model_copy(update=WITHOUT_STAGES)
    return bare


def _behind_stages(fit: Callable[..., Any]) -> Callable[..., Any]:
    """Gives a family's `fit` the channels as its `estimate_normalised` will meet them."""

    @wraps(fit)
    def staged_fit(
        model: AnyEstimator,
        train: ChannelSet[Any],
        validation: ChannelSet[Any],
        *more: Any,
        **options: Any,
    ) -> Any:
        if model._in_fit or not isinstance(model.scenario, Scenario):
            return fit(model, train, validation, *more, **options)
        stages = stages_of(model)
        train, validation = stages.inside(train), stages.inside(validation)
        if stages.guard and model.learns and not (stages.align or model.handles_impairments):
            model.usual_offsets = remembered("offsets", [train], lambda: UsualOffsets.of(train))
        model._in_fit = True
        try:
            return fit(model, train, validation, *more, **options)
        finally:
            model._in_fit = False

    staged_fit.behind_stages = True  # type: ignore[attr-defined]
    return staged_fit


def normalise(observation: Observation[LayoutT]) -> tuple[Observation[LayoutT], Real]:
    """Scale each trajectory to unit power; also returns the power that it had, [batch].

    The power is that of the first slot that is not all zeros, so later slots change nothing.
    """
    values, layout = observation.values, observation.layout
    by_slot = energy(values, layout.leading_axes).reshape(len(values), -1)
    first = by_slot[np.arange(len(values)), np.argmax(by_slot > 0, axis=1)]
    power = first * (by_slot.size / values.size)
    divisor = np.where(power > 0, power, 1.0)
    noise_var = observation.noise_var
    if noise_var is not None:
        noise_var = np.clip(noise_var / expand(divisor, noise_var.ndim), *NOISE_RANGE)
    values = values / expand(np.sqrt(divisor), values.ndim)
    return Observation(values, layout, noise_var, descrambled=observation.descrambled), power
