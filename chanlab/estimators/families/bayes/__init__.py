"""A bank of LMMSE filters, each weighted by how well it explains the pilots at hand."""

from chanlab.estimators.families.bayes.family import Bayes

__all__ = ["Bayes"]
