"""Simulated channels, accuracy limits and coded links, as a plain library.

The channel models themselves are in `chanlab.radio.channels`. Sionna is imported when it is first
needed.
"""

from chanlab.simulators.generate import simulate
from chanlab.simulators.limit import limit_errors, limit_kind

__all__ = ["limit_errors", "limit_kind", "simulate"]
