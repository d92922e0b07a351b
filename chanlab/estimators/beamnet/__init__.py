"""Learned shrinkage in the beam-delay domain."""

from chanlab.estimators.beamnet.family import BeamNet, BeamWiener

__all__ = ["BeamNet", "BeamWiener"]
