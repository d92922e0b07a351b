"""The estimator families, and the contract that they share."""

from chanlab.estimators.base import Budget, Estimator, Hyperparameters
from chanlab.estimators.families import find_family
from chanlab.estimators.space import Choice, FloatRange, IntRange, SearchSpace
from chanlab.estimators.storage import load_estimator, save_estimator

__all__ = [
    "Budget",
    "Choice",
    "Estimator",
    "FloatRange",
    "Hyperparameters",
    "IntRange",
    "SearchSpace",
    "find_family",
    "load_estimator",
    "save_estimator",
]
