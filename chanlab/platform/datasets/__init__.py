"""The dataset registry: files versioned by DVC, and a catalog that names them.

datasets/              a DVC repository without git
  .dvc/cache/          every version's files, by content
  NAME/VERSION.dvc     the pointer that keeps a version in the cache and brings it back
  NAME/VERSION/        its shards, checked out
  _staging/            versions being written
"""

from chanlab.platform.catalog import DatasetVersion
from chanlab.platform.datasets.registry import Datasets

__all__ = ["DatasetVersion", "Datasets"]
