"""A paper's comparisons, run again within a time budget. Each paper is one module."""

from chanlab.pipelines.reproduce.driver import paper_names, reproduce
from chanlab.pipelines.reproduce.results import Reproduction

__all__ = ["Reproduction", "paper_names", "reproduce"]
