"""Everything that speaks to MLflow.

`connection` makes the calls, `experiments` and `tracker` keep the runs, `logged_models` and `wheel`
make a model that plain MLflow can serve, and `ui` runs the web pages and links to them.
"""

from chanlab.platform.tracking.connection import DeletedError, all_pages
from chanlab.platform.tracking.provenance import code_version
from chanlab.platform.tracking.tracker import Status, Tracker

__all__ = ["DeletedError", "Status", "Tracker", "all_pages", "code_version"]
