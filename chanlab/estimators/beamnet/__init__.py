"""Learned shrinkage in the beam-delay domain."""

from chanlab.estimators.beamnet.family import BeamNet

__all__ = ["BeamNet"]
