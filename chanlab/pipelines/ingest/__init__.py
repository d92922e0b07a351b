"""Outside data into a dataset version: file, variable, named axes, checks, shards.

reading      options, sources, axes; recording (with true channels), noisy_values (without)
checking     screening, which runs quality, bins, noise_floor, runs and splits
writing      pipeline, without_truth
"""

from chanlab.pipelines.ingest.inspection import inspect_file
from chanlab.pipelines.ingest.options import ImportOptions
from chanlab.pipelines.ingest.pipeline import import_dataset

__all__ = ["ImportOptions", "import_dataset", "inspect_file"]
