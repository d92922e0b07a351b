"""Learned shrinkage in the beam-delay domain."""

from chanlab.estimators.families.beamnet.family import BeamNet, BeamWiener

__all__ = ["BeamNet", "BeamWiener"]
