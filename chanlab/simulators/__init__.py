"""Channels and accuracy limits, as a plain library. Sionna is imported when it is first needed."""

from chanlab.simulators.generate import simulate

__all__ = ["simulate"]
