"""PFM: "Reducing Pilots in Channel Estimation With Predictive Foundation Models"."""

from chanlab.estimators.families.pfm.family import Pfm

__all__ = ["Pfm"]
