"""Versioned data, estimator search and serving for wireless channel estimation."""

__version__ = "0.1.0"
