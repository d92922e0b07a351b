"""The infrastructure: workspace, datasets, catalog, studies, tracking, registry and cluster."""

import os

# These libraries report usage to their makers unless told not to, and read the switches when
# they are imported. Every import of them lies below this package, so this runs first.
for _name, _value in {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "disabled",
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_MODEL_CATALOG_URI": "",
    "DO_NOT_TRACK": "true",
    "DVC_NO_ANALYTICS": "1",
    "ORT_DISABLE_TELEMETRY": "1",
    # Read at the same time: MLflow's progress bars would be drawn over ours.
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
}.items():
    os.environ.setdefault(_name, _value)

# Ray's daemons run with a private HOME (see cluster/startup.py), which their workers and jobs
# inherit. Those need the user's own, where storage credentials are.
if _home := os.environ.pop("CHANLAB_USER_HOME", None):
    os.environ["HOME"] = _home
