"""The pilot network of "Reducing Pilots in Channel Estimation With Predictive Foundation Models".

It is a family of its own, and one of the two branches of `pfm`.
"""

from chanlab.estimators.families.vit.family import Vit

__all__ = ["Vit"]
