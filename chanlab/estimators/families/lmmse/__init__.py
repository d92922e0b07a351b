"""One LMMSE filter, with covariances pooled over the training data."""

from chanlab.estimators.families.lmmse.family import Lmmse

__all__ = ["Lmmse"]
