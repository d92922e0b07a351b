"""The base class of networks that build on an LMMSE estimate."""

from abc import abstractmethod
from collections.abc import Mapping

from chanlab.estimators.base import WITHOUT_STAGES, Budget, Tensors
from chanlab.estimators.lmmse import Lmmse
from chanlab.estimators.neural.estimator import NeuralEstimator
from chanlab.estimators.space import Value
from chanlab.radio.arrays import Real
from chanlab.radio.channel_set import ChannelSet
from chanlab.radio.observation import Observation
from chanlab.radio.scenario import Scenario

_PREFIX = "lmmse."


class LmmseRefiner(NeuralEstimator):
    """`front_end` is fitted before the network, stored with it, and estimates the noise."""

    def __init__(self, scenario: Scenario, settings: Mapping[str, Value] | None = None) -> None:
        super().__init__(scenario, settings)
        self.front_end = Lmmse(scenario, {**WITHOUT_STAGES, "form": self.lmmse_form()})

    @abstractmethod
    def lmmse_form(self) -> str:
        """The front end's setting `form`."""

    def prepare(self, train: ChannelSet, validation: ChannelSet, budget: Budget) -> None:
        self.front_end.fit(train, validation, budget)

    def estimate_noise(self, observation: Observation) -> Real:
        return self.front_end.estimate_noise(observation)

    @property
    def parameters(self) -> int:
        """The network's weights and the LMMSE's covariances."""
        return super().parameters + self.front_end.parameters

    def tensors(self) -> Tensors:
        covariances = {_PREFIX + name: t for name, t in self.front_end.tensors().items()}
        return super().tensors() | covariances

    def load_tensors(self, tensors: Tensors) -> None:
        super().load_tensors(tensors)
        self.front_end.load_tensors(
            {k.removeprefix(_PREFIX): t for k, t in tensors.items() if k.startswith(_PREFIX)}
        )
