"""All that the training loop may use of a model."""

from collections.abc import Mapping
from typing import ClassVar, Protocol

import numpy as np
import torch
from torch import nn

from chanlab.estimators.base import AnyEstimator
from chanlab.estimators.neural.calibration import Calibration
from chanlab.estimators.neural.inputs import Example
from chanlab.estimators.neural.settings import NeuralSettings
from chanlab.radio.channel_set import ChannelSet
from chanlab.radio.observation import Estimate, Observation


class Trainable(Protocol):
    """A model that `Trainer` can train. `NeuralEstimator` is one.

    The loop changes the weights of `network` and replaces `calibration`. It only reads the rest.
    """

    name: ClassVar[str]
    default_steps: ClassVar[int]
    calibration: Calibration

    @property
    def settings(self) -> NeuralSettings:
        """The optimiser's settings and the batch size."""

    @property
    def network(self) -> nn.Module:
        """The module whose weights are trained."""

    @property
    def device(self) -> torch.device:
        """Where the network and its examples are."""

    def draw_example(self, train: ChannelSet, rng: np.random.Generator, size: int) -> Example:
        """`size` training trajectories with fresh noise: a batch, or one part of a batch."""

    def estimate(self, observation: Observation) -> Estimate:
        """The estimate with the current weights, which is scored at each checkpoint."""

    def linear_parts(self) -> Mapping[str, AnyEstimator]:
        """The models that were fitted before the network, which the training state stores."""
