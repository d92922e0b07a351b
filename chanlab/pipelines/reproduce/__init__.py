"""A paper's comparisons, run again and judged. Each paper is one module."""

from chanlab.pipelines.reproduce.driver import estimate_cost, paper_names, reproduce
from chanlab.pipelines.reproduce.options import ReproduceOptions
from chanlab.pipelines.reproduce.results import Reproduction

__all__ = ["ReproduceOptions", "Reproduction", "estimate_cost", "paper_names", "reproduce"]
