"""The one recipe of the networks that refine an estimate: front end, crops, phase, scale, loss."""

import json
from abc import abstractmethod
from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import ClassVar, Literal

import numpy as np
from pydantic import Field
from torch import Tensor

from chanlab.estimators.base import WITHOUT_STAGES, AnyEstimator, Hyperparameters, Tensors
from chanlab.estimators.families import find_family
from chanlab.estimators.neural.crop import WHOLE, Crop, random_band, random_slots
from chanlab.estimators.neural.estimator import NeuralEstimator, named_under
from chanlab.estimators.neural.inputs import Example, Inputs
from chanlab.estimators.neural.settings import NeuralSettings
from chanlab.estimators.space import Value
from chanlab.radio.arrays import Real, expand
from chanlab.radio.channel_set import Batch, ChannelSet
from chanlab.radio.layout import PilotLayout
from chanlab.radio.observation import Observation

FrontEnd = Literal["ls", "lmmse", "bayes"]
LmmseForm = Literal["joint", "time-frequency"]

_FRONT_END_SETTINGS = "front_end_settings"  # the stored tensor that holds them, as JSON

# What every paper does: the plain mean squared error on the channels as they are.
PLAIN_RECIPE: Mapping[str, Value] = {
    **WITHOUT_STAGES,
    "snr_weighting": 0.0,
    "random_phase": False,
    "scale_residual": False,
    "rms_loss": False,
}


class RefinerSettings(NeuralSettings):
    """The settings of the training recipe.

    Attributes:
        front_end: The family whose estimate the network refines.
        lmmse_form: The `form` of that front end, where it is `lmmse`.
        crop_slots: A step learns from this many consecutive slots. 0 takes them all.
        crop_subcarriers: The same for subcarriers.
        random_phase: Whether each training trajectory is rotated by a random phase of its own.
        scale_residual: Whether the network's correction is in units of the noise's standard
            deviation, in which it has about the same size at every SNR.
        rms_loss: Whether each slot counts by its RMS error, so that the hardest slots do not
            dominate the gradient.
    """

    front_end: FrontEnd = "ls"
    lmmse_form: LmmseForm = "joint"
    crop_slots: int = Field(default=0, ge=0)
    crop_subcarriers: int = Field(default=0, ge=0)
    random_phase: bool = True
    scale_residual: bool = False
    rms_loss: bool = False


class Refiner(NeuralEstimator):
    """A network that refines the estimate of a linear family, its front end.

    A subclass sets `name`, and writes `build` and `refine`. The front end is fitted before the
    network and stored with it, and it estimates the noise variance where none is given.
    `RefinerSettings` has the choices of the recipe. The arguments are those of `NeuralEstimator`.
    """

    Settings: ClassVar[type[Hyperparameters]] = RefinerSettings
    settings: RefinerSettings
    former_settings: ClassVar[Mapping[str, Value]] = {
        "front_end": "ls",
        "random_phase": False,
        "scale_residual": False,
        "rms_loss": False,
    }

    @cached_property
    def front_end(self) -> AnyEstimator:
        """The model whose estimate is refined. The stages run around both, so it has none."""
        chosen = dict(WITHOUT_STAGES)
        if self.settings.front_end == "lmmse":
            chosen["form"] = self.settings.lmmse_form
        return find_family(self.settings.front_end)(self.scenario, chosen)

    @property
    def history(self) -> int:
        """How many past slots the front end uses."""
        settings = self.front_end.settings
        if getattr(settings, "form", "joint") != "joint":  # lmmse's other forms take one slot
            return 0
        return getattr(settings, "history", 0)

    @abstractmethod
    def refine(self, inputs: Inputs, crop: Crop) -> Tensor:
        """The estimate of a part of the channel, starting from `first_estimate`.

        Args:
            inputs: The whole observation.
            crop: The part to estimate: a random one in training, and everything afterwards.

        Returns:
            That part in the units of `inputs`, [batch, slot, antenna, symbol, subcarrier, 2].
        """

    def forward(self, inputs: Inputs) -> Tensor:
        return self.refine(inputs, WHOLE)

    def loss(self, example: Example) -> Tensor:
        return example.error(self.refine(example.inputs, example.crop))

    def first_estimate(self, inputs: Inputs, slots: slice) -> Tensor:
        """The front end's estimate of some slots, [batch, slot, antenna, symbol, subcarrier, 2]."""
        if self.front_end_name == "ls":
            return inputs.interpolated[:, slots]
        start = slots.start or 0
        earlier = min(start, self.history)
        with_history = inputs.filtered(self.front_end, slice(start - earlier, slots.stop))
        return with_history[:, earlier:]

    def slots_read(self, slots: slice) -> slice:
        """The slots whose first estimate `refine` reads in order to estimate `slots`."""
        return slots

    def residual_unit(self, inputs: Inputs, slots: slice) -> Tensor:
        """The unit of a scaled correction, [batch, slot, 1, 1, 1, 1].

        A first estimate's error shrinks with the noise, so in this unit it has about the same size
        at every SNR.
        """
        deviation = inputs.noise_var[:, slots].clamp(*inputs.noise_range).sqrt()
        return deviation[:, :, None, None, None, None]

    def scaled(self, first: Tensor, refined: Tensor, inputs: Inputs, slots: slice) -> Tensor:
        """`refined`, with its difference from `first` scaled if `scale_residual` is set.

        Args:
            first: The estimate that the network started from, [batch, slot, ..., 2].
            refined: The network's output, in the same shape.
            inputs: The observation, whose noise variance gives the unit of the difference.
            slots: The slots of `inputs` that `first` and `refined` hold.
        """
        if not self.settings.scale_residual:
            return refined
        return first + self.residual_unit(inputs, slots) * (refined - first)

    def draw_crop(self, rng: np.random.Generator, slots: int, layout: PilotLayout) -> Crop:
        """The part that one step learns from, of trajectories with so many `slots`."""
        return Crop(
            random_slots(rng, self.settings.crop_slots, slots),
            random_band(rng, self.settings.crop_subcarriers, layout.subcarriers),
        )

    def draw_example(self, train: ChannelSet, rng: np.random.Generator, size: int) -> Example:
        batch = train.draw(rng, size)
        if self.settings.random_phase:
            batch = _rotated(batch, rng.uniform(0, 2 * np.pi, size))
        crop = self.draw_crop(rng, batch.truth.shape[1], batch.observation.layout)
        example = replace(self.example(batch), crop=crop)
        if self.front_end_name != "ls":
            # `inputs` caches the first estimate, so on a GPU it is prefetched with the batch.
            self.first_estimate(example.inputs, self.slots_read(crop.slots))
        return example

    def example(self, batch: Batch) -> Example:
        return replace(super().example(batch), rms=self.settings.rms_loss)

    def linear_parts(self) -> Mapping[str, AnyEstimator]:
        return {self.front_end.name: self.front_end}

    @property
    def front_end_name(self) -> str:
        return self.front_end.name

    def front_end_model(self) -> AnyEstimator:
        model = copy(self.front_end)
        if self.front_end_name == "ls":
            model = find_family("ls")(self.scenario)
        stages = {name: getattr(self.settings, name) for name in WITHOUT_STAGES}
        model.settings = model.settings.model_copy(update=stages)
        model.usual_offsets = self.usual_offsets
        return model

    def unsupported_layout(self, layout: PilotLayout) -> str | None:
        return self.front_end.unsupported_layout(layout)

    def estimate_noise(self, observation: Observation) -> Real:
        return self.front_end.estimate_noise(observation)

    @property
    def parameters(self) -> int:
        """The network's weights, and what the front end has learned."""
        return super().parameters + self.front_end.parameters

    def tensors(self) -> Tensors:
        front_end = self.front_end
        learned = {f"{front_end.name}.{name}": t for name, t in front_end.tensors().items()}
        if learned:  # its settings are stored, since a later release may change its first guess
            text = front_end.settings.model_dump_json()
            learned[_FRONT_END_SETTINGS] = np.frombuffer(text.encode(), np.uint8)
        return super().tensors() | learned

    def load_tensors(self, tensors: Tensors) -> None:
        super().load_tensors(tensors)
        if _FRONT_END_SETTINGS in tensors:
            family = type(self.front_end)
            stored = json.loads(tensors[_FRONT_END_SETTINGS].tobytes())
            self.front_end = family(self.scenario, {**family.former_settings, **stored})
        self.front_end.load_tensors(named_under(f"{self.front_end.name}.", tensors))


def _rotated(batch: Batch, angles: Real) -> Batch:
    """Each trajectory and its noise rotated by an angle, which leaves them as likely as before."""
    drawn = batch.observation
    phases = expand(np.exp(1j * angles).astype(np.complex64), batch.truth.ndim)
    observation = Observation(drawn.values * phases, drawn.layout, drawn.noise_var)
    return replace(batch, observation=observation, truth=batch.truth * phases)
