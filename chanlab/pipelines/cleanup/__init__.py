"""Free space: `chanlab gc` and `chanlab data remove`."""

from chanlab.pipelines.cleanup.pipeline import Freed, Removal, collect_garbage, remove_dataset

__all__ = ["Freed", "Removal", "collect_garbage", "remove_dataset"]
