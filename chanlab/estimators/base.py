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
from chanlab.estimators.forms import Graph, Matrices
from chanlab.estimators.memo import remembered
from chanlab.estimators.scale import NOISE_RANGE as NOISE_RANGE
from chanlab.estimators.scale import denormalise
from chanlab.estimators.scale import normalise as normalise
from chanlab.estimators.space import Choice, SearchSpace, Value
from chanlab.estimators.stages.chain import Stages
from chanlab.estimators.stages.usual import UsualOffsets
from chanlab.radio.arrays import Complex, Real, expand
from chanlab.radio.channel_set import ChannelSet
from chanlab.radio.layout import LayoutT, PilotLayout
from chanlab.radio.noise import estimate_noise_var
from chanlab.radio.observation import Estimate, Observation
from chanlab.radio.scenario import AnyScenario, Scenario
from chanlab.radio.spec import Section, describe

ScenarioT = TypeVar("ScenarioT", bound=AnyScenario, default=Scenario)
Tensors = dict[str, NDArray[Any]]


class Hyperparameters(Section):
    """A family's settings: subclass it, with a field for each. The defaults are the first guess.

    Every OFDM family has these two, which switch the stages of `chanlab.estimators.stages`.
    """

    align: bool = False  # take timing, frequency offset and slot phase off, and put them back
    guard: bool = True  # check the estimate against the pilots


# For a paper's model, and for a model inside another, which has the stages around both.
WITHOUT_STAGES: Mapping[str, Value] = {"align": False, "guard": False}


class Estimator(ABC, Generic[ScenarioT, LayoutT]):
    """A channel estimator: from LS estimates at the pilots to the channel on the whole grid.

    A family sets `name` and writes `estimate_normalised`. One that learns also writes `fit`,
    `tensors` and `load_tensors`. Shapes are given for OFDM; a block waveform has its layout's.

    Args:
        scenario: The grid, antennas and pilots that the model is for.
        settings: Values that replace those of the family's first guess.

    Raises:
        InputError: The family cannot handle the scenario, or a setting is unknown or invalid.
    """

    name: ClassVar[str]  # in lower case; commands and stored models know the family by it
    kind: ClassVar[str] = "linear"  # or CNN, GNN, transformer, fusion, ...
    learns: ClassVar[bool] = True  # whether `fit` lowers the error
    iterative: ClassVar[bool] = False  # whether `fit` spends all the budget that it is given
    scenario_type: ClassVar[type[AnyScenario]] = Scenario  # the waveform that it is made for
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
        """The family's own part of `why_not`, for a scenario that has its waveform."""
        return None

    def unsupported_layout(self, layout: LayoutT) -> str | None:
        """Why this model cannot take an RB count or spacing, or None if it can."""
        if layout in self.scenario.training_layouts:
            return None
        return "it takes only the RB counts and subcarrier spacings that it was trained on"

    @classmethod
    def search_space(cls, scenario: ScenarioT) -> SearchSpace:
        """The range of each setting that a sweep varies. The first guess must lie inside."""
        return {}

    @classmethod
    def first_guess(cls, scenario: ScenarioT) -> dict[str, Value]:
        """The settings that a sweep tries first: the defaults, with `align` if it is needed."""
        guess = cls.Settings().model_dump()
        if "align" in cls.stage_space(scenario) and getattr(scenario, "impairments", None):
            return guess | {"align": True}
        return guess

    @classmethod
    def stage_space(cls, scenario: ScenarioT) -> SearchSpace:
        """What a sweep varies besides `search_space`: `align`, where there may be offsets."""
        if cls.handles_impairments or not isinstance(scenario, Scenario):
            return {}
        has_offsets = scenario.impairments is not None and scenario.impairments.has_offsets
        may_have_offsets = has_offsets or not scenario.simulated
        has_setting = getattr(cls.Settings.model_fields.get("align"), "annotation", None) is bool
        return {"align": Choice((False, True))} if may_have_offsets and has_setting else {}

    def fit(
        self, train: ChannelSet[LayoutT], validation: ChannelSet[LayoutT], budget: Budget
    ) -> None:
        """Learn from channels, in place. With `align`, the family gets them aligned.

        Args:
            train: The trajectories to learn from.
            validation: Other trajectories, for stopping and for choosing, and for nothing else.
            budget: The seed, and the steps or seconds that the fit may spend.

        Raises:
            InputError: The family can learn nothing from these channels, or cannot resume.
        """

    def tensors(self) -> Tensors:
        """All that `fit` learned, as real or complex arrays by name. A saved model holds these."""
        return {}

    def load_tensors(self, tensors: Tensors) -> None:
        """Take over what `tensors` gave for a model with the same scenario and settings."""

    @property
    def parameters(self) -> int:
        """How many real numbers were learned. A complex one counts twice."""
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

    def exported_graph(self, layout: PilotLayout, slots: int) -> Graph:
        """`estimate_normalised` as tensor operations, for ONNX; InputError if it has none."""
        raise InputError("it runs in NumPy and has no form as a graph")

    def exported_matrices(self, layout: PilotLayout) -> Matrices:
        """`estimate_normalised` as matrices, for MATLAB; InputError if it has none."""
        raise InputError("only the linear filters, ls and lmmse, are matrices")

    def estimate_noise(self, observation: Observation[LayoutT]) -> Real:
        """The noise variance of a normalised observation that came without one, [batch, slot]."""
        return estimate_noise_var(observation)  # type: ignore[arg-type]

    @abstractmethod
    def estimate_normalised(
        self, observation: Observation[LayoutT], noise_var: Real
    ) -> tuple[Complex, Real]:
        """The family's own estimate. Slot n may use slots up to n, of its own trajectory alone.

        Args:
            observation: As for `estimate`, scaled so that each trajectory's first slot has power 1.
            noise_var: The variance of one pilot in those units, given or estimated, [batch, slot].

        Returns:
            The channel, complex [batch, slot, antenna, symbol, subcarrier], and its error
            variance. That may lack the last axes, and have length 1 where it does not vary.
        """

    def estimate(self, observation: Observation[LayoutT]) -> Estimate:
        """Estimate the channel: normalise, run the family inside its stages, and scale back.

        Args:
            observation: LS estimates at any scale, [batch, slot, antenna, pilot_symbol,
                pilot_subcarrier], with their layout. A missing noise variance is estimated.

        Returns:
            The channel, complex64 [batch, slot, antenna, symbol, subcarrier], its error variance
            and the noise variance, all in the observation's units; and the guard's warnings.

        Raises:
            InputError: The model cannot take the observation's layout.
        """
        if reason := self.unsupported_layout(observation.layout):
            raise InputError(f"{self.name} cannot take this observation: {reason}")
        normalised, power = normalise(observation)
        return denormalise(self._estimate_staged(normalised), power, observation)

    def _estimate_staged(self, observation: Observation[Any]) -> Estimate:
        """The family's own estimate of a normalised observation, inside the stages."""
        given_noise_var = observation.noise_var

        def observed(values: Complex, layout: Any, noise_var: Real | None) -> Observation[Any]:
            if values is observation.values:
                return observation
            return Observation(values, layout, None if given_noise_var is None else noise_var)

        def estimate_noise(values: Complex, layout: Any) -> Real:
            return np.clip(self.estimate_noise(observed(values, layout, None)), *NOISE_RANGE)

        def family(values: Complex, noise_var: Real, layout: Any) -> tuple[Complex, Real]:
            band = observed(values, layout, noise_var)
            channel, error_var = self.estimate_normalised(band, noise_var)
            return channel, expand(np.asarray(error_var), channel.ndim)

        values = observation.values
        layout = observation.layout
        if not isinstance(layout, PilotLayout):  # a block waveform has no stages
            noise_var = given_noise_var
            if noise_var is None:
                noise_var = estimate_noise(values, layout)
            return Estimate(*family(values, noise_var, layout), noise_var)
        stages = stages_of(self)
        if self._in_fit:  # the training data is aligned already, and the family is judged alone
            stages = replace(stages, align=False, guard=False)
        noise = estimate_noise if given_noise_var is None else given_noise_var
        found = stages.run(family, values, noise, layout, observation.descrambled)
        return Estimate(found.channel, found.error_var, found.noise_var, found.warnings())


AnyEstimator = Estimator[Any, Any]
ModelT = TypeVar("ModelT", bound=AnyEstimator)
Family = type[AnyEstimator]


def stages_of(model: AnyEstimator) -> Stages:
    """A model's stages. A family that gives `align` or `guard` another meaning goes without."""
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
    """A family's `fit` method, given the channels as its `estimate_normalised` will meet them."""

    @wraps(fit)
    def staged_fit(
        self: AnyEstimator,
        train: ChannelSet[Any],
        validation: ChannelSet[Any],
        *more: Any,
        **options: Any,
    ) -> Any:
        # `_in_fit` is already set when a subclass calls `super().fit`.
        if self._in_fit or not isinstance(self.scenario, Scenario):
            return fit(self, train, validation, *more, **options)
        stages = stages_of(self)
        train = stages.inside(train)
        validation = stages.inside(validation)
        if stages.guard and self.learns and not (stages.align or self.handles_impairments):
            self.usual_offsets = remembered("offsets", [train], lambda: UsualOffsets.of(train))
        self._in_fit = True
        try:
            return fit(self, train, validation, *more, **options)
        finally:
            self._in_fit = False

    staged_fit.behind_stages = True  # type: ignore[attr-defined]
    return staged_fit
