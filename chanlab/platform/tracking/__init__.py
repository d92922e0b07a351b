"""Everything that speaks to MLflow."""

from chanlab.platform.tracking.tracker import Status, Tracker, all_pages, code_version

__all__ = ["Status", "Tracker", "all_pages", "code_version"]
