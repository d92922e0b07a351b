"""What the neural families share: a base class, its inputs and one training loop."""

from chanlab.estimators.neural.estimator import NeuralEstimator, NeuralSettings
from chanlab.estimators.neural.inputs import Example, Inputs
from chanlab.estimators.neural.training import Trainer

__all__ = ["Example", "Inputs", "NeuralEstimator", "NeuralSettings", "Trainer"]
