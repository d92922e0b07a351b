"""Outside data into the registry: file -> variable -> named axes -> checked shards."""

from chanlab.pipelines.ingest.inspection import inspect_file
from chanlab.pipelines.ingest.options import ImportOptions
from chanlab.pipelines.ingest.pipeline import import_dataset

__all__ = ["ImportOptions", "import_dataset", "inspect_file"]
