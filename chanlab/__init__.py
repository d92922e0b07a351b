"""Versioned data, estimator search and serving for wireless channel estimation."""

import sys

from chanlab.moved import MovedModules

__version__ = "0.1.0"

# First, or Python would find a moved package's files under their old names and run them again.
sys.meta_path.insert(0, MovedModules())
