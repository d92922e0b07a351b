"""The smoothing filter that an open gNB ships."""

from chanlab.estimators.families.fir.family import Fir

__all__ = ["Fir"]
