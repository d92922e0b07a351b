"""What a reproduction keeps in MLflow.

Its run holds `reproduction.json`, the figures, and each model under `models/NUMBER`, counted in
the order of the file's `fits`. Each fit and each link is a run below it.
"""

import json
from collections import Counter
from collections.abc import Mapping
from typing import Any

from chanlab.pipelines.reproduce.plots import plot_curves
from chanlab.pipelines.reproduce.results import Reproduction
from chanlab.platform.datasets import DatasetVersion
from chanlab.platform.tracking import Tracker

EXPERIMENT = "reproduce"
RESULT_FILE = "reproduction.json"


def start_or_resume(
    tracker: Tracker,
    name: str,
    kind: str,
    params: Mapping[str, Any],
    *,
    fresh: bool,
    dataset: DatasetVersion | None = None,
    parent: str | None = None,
) -> str:
    """Take up the last run with these parameters if it did not finish, or else start one.

    The caller holds a lock, so a run that is marked as running is dead.
    """
    as_stored = {key: str(value) for key, value in params.items()}
    same = [run for run in tracker.runs(EXPERIMENT, kind) if run.data.params == as_stored]
    if same and same[0].info.status != "FINISHED":
        run_id = str(same[0].info.run_id)
        if not fresh:
            tracker.reopen_run(run_id)
            return run_id
        if same[0].info.status == "RUNNING":
            tracker.end_run(run_id, "KILLED")
    return tracker.start_run(
        EXPERIMENT, name, kind=kind, params=params, dataset=dataset, parent=parent
    )


def log_result(tracker: Tracker, result: Reproduction) -> None:
    """The verdicts' counts as metrics, and the result and its figures as files."""
    findings = result.findings
    verdicts = Counter(claim.verdict for claim in findings.claims)
    metrics = {
        "claims": len(findings.claims),
        "claims_held": verdicts["held"],
        "claims_not_held": verdicts["not held"],
        "claims_inconclusive": verdicts["inconclusive"],
        "seconds": result.seconds,
    }
    tracker.log_metrics(result.run_id, metrics)
    files = dict(findings.pictures)
    for number, curves in enumerate(findings.curves, 1):
        files[f"figure-{number}.png"] = plot_curves(curves)
    files[RESULT_FILE] = json.dumps(result.as_json(), indent=2).encode()
    tracker.log_files(result.run_id, files)
