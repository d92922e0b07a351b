"""Get a paper's data, run its comparisons, and record the result."""

import io
import json
import math
from collections.abc import Mapping
from importlib import import_module

import numpy as np

from chanlab.errors import InputError, NotFoundError, suggest
from chanlab.pipelines.generate import OnProgress, generate, ignore_progress
from chanlab.pipelines.reproduce.bench import Bench, Data, Paper
from chanlab.pipelines.reproduce.results import Curves, Reproduction
from chanlab.platform.cluster import connect
from chanlab.platform.datasets import Datasets, DatasetVersion
from chanlab.platform.files import pack_estimator
from chanlab.platform.shards import SPLITS
from chanlab.platform.workspace import Workspace
from chanlab.radio.channel_set import ChannelSet
from chanlab.radio.scenario import AnyScenario

# Each paper's module, which holds `PAPER`.
_PAPERS = {
    "graphnet": "chanlab.pipelines.reproduce.graphnet",
    "otfs": "chanlab.pipelines.reproduce.otfs",
    "reflex": "chanlab.pipelines.reproduce.reflex",
    "pfm": "chanlab.pipelines.reproduce.pfm",
}
# The MLflow experiment, and the prefix of the datasets made here: under a preset's own name
# they would replace the version that the user's sweeps run on.
EXPERIMENT = "reproduce"


def paper_names() -> list[str]:
    return sorted(_PAPERS)


def find_paper(name: str) -> Paper:
    if name.lower() not in _PAPERS:
        raise NotFoundError(f"unknown paper {name!r}; {suggest(name, _PAPERS)}")
    paper: Paper = import_module(_PAPERS[name.lower()]).PAPER
    return paper


def reproduce(
    workspace: Workspace, name: str, seconds: float, on_progress: OnProgress = ignore_progress
) -> Reproduction:
    """`seconds` is for fitting and scoring. Datasets that are missing are simulated first."""
    paper, name = find_paper(name), name.lower()
    if not 0 < seconds < math.inf:
        raise InputError(f"the time must be above zero and finite, not {seconds:g} s")
    versions = _versions(workspace, paper.scenarios(), on_progress)
    datasets = Datasets(workspace)
    data = {key: _open(datasets, version) for key, version in versions.items()}

    from chanlab.platform.tracking import Tracker  # slow to import, so after the checks

    tracker = Tracker(workspace)
    params = {"paper": name, "budget_seconds": seconds}
    first = next(iter(versions.values()))
    run_id = tracker.start_run(EXPERIMENT, name, kind="reproduction", params=params, dataset=first)
    with tracker.ending(run_id):
        bench = Bench(data, seconds, on_progress)
        findings = paper.run(bench)
        digests = {version.reference: version.digest for version in versions.values()}
        result = Reproduction(
            name, paper.title, run_id, seconds, bench.elapsed, digests, bench.fits, findings
        )
        held = [claim.held for claim in findings.claims]
        metrics = {"claims": len(held), "claims_held": sum(held), "seconds": result.seconds}
        tracker.log_metrics(run_id, metrics)
        files = {f"figure-{n}.png": _plot(curves) for n, curves in enumerate(findings.curves, 1)}
        files["reproduction.json"] = json.dumps(result.as_json(), indent=2).encode()
        tracker.log_files(run_id, {**files, **findings.pictures})
        for number, fit in enumerate(bench.fits):
            tracker.log_files(run_id, pack_estimator(bench.models[fit.label]), f"models/{number}")
    return result


def _versions(
    workspace: Workspace, scenarios: Mapping[str, AnyScenario], on_progress: OnProgress
) -> dict[str, DatasetVersion]:
    known = Datasets(workspace).versions()
    versions, missing = {}, {}
    for key, scenario in scenarios.items():
        own = scenario.model_copy(update={"name": f"{EXPERIMENT}-{scenario.name}"})
        if same := [version for version in known if version.scenario in (scenario, own)]:
            versions[key] = same[-1]
        else:
            missing[key] = own
    if missing:
        with connect(workspace):  # one cluster for all of them
            for key, scenario in missing.items():
                versions[key] = generate(workspace, scenario, on_progress)
    return {key: versions[key] for key in scenarios}


def _open(datasets: Datasets, version: DatasetVersion) -> Data:
    shards, scenario = datasets.open(version), version.scenario
    train, validation, test = parts = [shards.split(scenario, name) for name in SPLITS]
    rows = np.concatenate([part.rows for part in parts])
    conditions = np.concatenate([part.conditions for part in parts])
    whole = ChannelSet(scenario, shards, rows, conditions, test.layouts).take(np.argsort(rows))
    return Data(scenario, train, validation, test, whole)


def _plot(curves: Curves) -> bytes:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 4.5), layout="constrained")
    axes = figure.subplots()
    for label, line in curves.lines.items():
        axes.plot(curves.x, line, marker="o", markersize=4, label=label)
    axes.set(title=curves.title, xlabel=curves.x_label, ylabel=curves.y_label)
    if curves.logarithmic:
        axes.set_yscale("log", nonpositive="mask")
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right center", frameon=False)
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=120)
    return image.getvalue()
