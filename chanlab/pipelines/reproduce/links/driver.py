"""Load a reproduction's models, run its paper's link, and record the result."""

import json
from importlib import import_module
from time import perf_counter

from chanlab.errors import InputError, NotFoundError
from chanlab.pipelines.generate import OnProgress, ignore_progress
from chanlab.pipelines.link.options import check_count
from chanlab.pipelines.reproduce.driver import EXPERIMENT, find_paper
from chanlab.pipelines.reproduce.links.findings import LinkBench, LinkFindings, plot, tables
from chanlab.pipelines.reproduce.results import FORMAT, Findings, Fit, Reproduction
from chanlab.platform.files import unpack_estimator
from chanlab.platform.tracking import Tracker
from chanlab.platform.workspace import Workspace

# Each paper's default number of blocks. Its module holds `run` and the `LABELS` of its models.
_BLOCKS = {"graphnet": 100, "pfm": 400, "reflex": 240}
_PAPERS_USERS = 12
_FILE = "reproduction.json"


def reproduce_link(
    workspace: Workspace,
    name: str,
    blocks: int | None = None,
    users: int | None = None,
    on_progress: OnProgress = ignore_progress,
) -> Reproduction:
    """The link of a paper on the models of its last reproduction. Nothing is trained."""
    paper, name = find_paper(name), name.lower()
    if name not in _BLOCKS:
        raise InputError(f"the {name} paper has no coded link; {', '.join(_BLOCKS)} have one")
    if users is not None and not (name == "reflex" and 1 <= users <= _PAPERS_USERS):
        raise InputError(f"users is {users}: only reflex has several, from 1 to {_PAPERS_USERS}")
    check_count("blocks", blocks)
    blocks = blocks or _BLOCKS[name]
    tracker = Tracker(workspace)
    source = _last_reproduction(tracker, name)
    artifacts = tracker.read_files(source, "")
    earlier = json.loads(artifacts[_FILE])
    module = import_module(f"{__package__}.{name}")
    fits = {n: Fit(**fit) for n, fit in enumerate(earlier["fits"]) if fit["label"] in module.LABELS}
    if earlier["format"] != FORMAT or len(fits) < len(module.LABELS):
        raise InputError(f"another version of chanlab made run {source}: reproduce {name} again")
    models = {
        fit.label: unpack_estimator(tracker.read_files(source, f"models/{number}"))
        for number, fit in fits.items()
    }

    bench = LinkBench(models, blocks, users or _PAPERS_USERS, on_progress)
    params = {"paper": name, "blocks": blocks} | (
        {"users": bench.users} if name == "reflex" else {}
    )
    run_id = tracker.start_run(
        EXPERIMENT, f"{name} link", kind="reproduction-link", params=params, parent=source
    )
    with tracker.ending(run_id):
        started = perf_counter()
        found: LinkFindings = module.run(bench)
        comparisons = list(found.comparisons.items())
        result = Reproduction(
            paper=name,
            title=paper.title,
            run_id=run_id,
            budget_seconds=earlier["budget_seconds"],
            seconds=perf_counter() - started,
            datasets=earlier["datasets"],
            fits=list(fits.values()),
            findings=Findings(found.claims, tables=[t for c in comparisons for t in tables(*c)]),
        )
        held = [claim.held for claim in found.claims]
        tracker.log_metrics(run_id, {"claims": len(held), "claims_held": sum(held)})
        files = {f"figure-{n}.png": plot(*each) for n, each in enumerate(comparisons, 1)}
        tracker.log_files(run_id, files | {_FILE: json.dumps(result.as_json(), indent=2).encode()})
    return result


def _last_reproduction(tracker: Tracker, name: str) -> str:
    for run in tracker.runs(EXPERIMENT, "reproduction", "FINISHED"):
        if run.data.params["paper"] == name:
            return str(run.info.run_id)
    raise NotFoundError(f"the link needs the paper's models: run `chanlab reproduce {name}` first")
