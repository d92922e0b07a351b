"""What the neural families share: a base class, its inputs, one training loop and one recipe."""

from chanlab.estimators.neural.crop import Crop
from chanlab.estimators.neural.estimator import NeuralEstimator
from chanlab.estimators.neural.inputs import Example, Inputs
from chanlab.estimators.neural.refiner import Refiner, RefinerSettings
from chanlab.estimators.neural.settings import NeuralSettings
from chanlab.estimators.neural.training import Trainer

__all__ = [
    "Crop",
    "Example",
    "Inputs",
    "NeuralEstimator",
    "NeuralSettings",
    "Refiner",
    "RefinerSettings",
    "Trainer",
]
