"""Search the families on one dataset, log every trial, and register and promote the best."""

from chanlab.pipelines.sweep.driver import sweep
from chanlab.pipelines.sweep.options import SweepOptions

__all__ = ["SweepOptions", "sweep"]
