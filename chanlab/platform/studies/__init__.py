"""Optuna: the studies, their sampler and their database."""

from chanlab.platform.studies.storage import open_storage, trials_by_study
from chanlab.platform.studies.study import Study
from chanlab.platform.studies.summary import Summary, summarise

__all__ = ["Study", "Summary", "open_storage", "summarise", "trials_by_study"]
