"""Load a reproduction's models, run its paper's link on a worker, and record the result."""

import json
import time
from collections.abc import Mapping, Sequence
from functools import partial
from importlib import import_module
from typing import Any

from chanlab.errors import InputError, NotFoundError
from chanlab.pipelines.generate import OnProgress, ignore_progress
from chanlab.pipelines.link.options import check_count
from chanlab.pipelines.reproduce.driver import find_paper
from chanlab.pipelines.reproduce.links import progress
from chanlab.pipelines.reproduce.links.findings import LinkBench, LinkFindings, plot, tables
from chanlab.pipelines.reproduce.options import ReproduceOptions
from chanlab.pipelines.reproduce.records import EXPERIMENT, RESULT_FILE, log_result, start_or_resume
from chanlab.pipelines.reproduce.results import FORMAT, Findings, Fit, Reproduction
from chanlab.pipelines.reproduce.tasks import Progress, loaded, run_task
from chanlab.pipelines.trial import Send
from chanlab.platform.cluster import connect
from chanlab.platform.files import Files
from chanlab.platform.locks import shared_lock
from chanlab.platform.outages import patience
from chanlab.platform.tracking import Tracker, code_version
from chanlab.platform.workspace import Workspace
from chanlab.simulators.link.rates import Curve

# Each paper's default number of blocks. Its module holds `run`, the `LABELS` of the models that
# it needs, and perhaps the `OPTIONAL_LABELS` of those that an earlier release did not fit.
_BLOCKS = {"graphnet": 100, "pfm": 400, "reflex": 240}
_PAPERS_USERS = 12
# ReFLEX sends 1,000 slots of 12 users. The other papers give no number, and get as many.
_BLOCKS_AT_PAPER_SCALE = 12_000


def reproduce_link(
    workspace: Workspace,
    name: str,
    blocks: int | None = None,
    users: int | None = None,
    on_progress: OnProgress = ignore_progress,
    options: ReproduceOptions = ReproduceOptions(),  # noqa: B008 (frozen)
) -> Reproduction:
    """The link of a paper on the models of its last reproduction. Nothing is trained.

    `blocks` is the most at one SNR. After an interruption, the same call keeps the finished curves.
    """
    paper = find_paper(name)
    name = name.lower()
    _check(name, blocks, users)
    tracker = Tracker(workspace)
    source_id = _last_reproduction(tracker, name, options.paper_scale)
    source = json.loads(tracker.read_files(source_id, "")[RESULT_FILE])
    fits = _fits_for_link(name, source)
    files = {fit.label: tracker.read_files(source_id, f"models/{n}") for n, fit in fits.items()}
    blocks = blocks or (_BLOCKS_AT_PAPER_SCALE if options.paper_scale else _BLOCKS[name])
    users = users or _PAPERS_USERS
    params = {"paper": name, "blocks": blocks, "models_of": source_id, "code": code_version()}
    if name == "reflex":
        params["users"] = users

    resources = options.resources
    busy = f"another link of {name} is running: wait for it, or stop it"
    with (
        patience(),
        shared_lock(workspace, f"reproduce-{name}-link", busy),
        connect(workspace) as cluster,
    ):
        cluster.capacity(resources.cpus, resources.gpus)
        run_id = start_or_resume(
            tracker,
            f"{name} link",
            "reproduction-link",
            params,
            fresh=options.fresh,
            parent=source_id,
        )
        with tracker.ending(run_id):
            started = time.monotonic()
            traced = progress.load(tracker, run_id)
            link = partial(_run, name, files, blocks, users, traced, resources.device)
            store = partial(progress.store, tracker, run_id)
            found = run_task(cluster, link, resources.cpus, resources.gpus, on_progress, store)
            result = Reproduction(
                paper=name,
                title=paper.title,
                run_id=run_id,
                budget_seconds=source["budget_seconds"],
                seconds=time.monotonic() - started,
                datasets=source["datasets"],
                fits=list(fits.values()),
                findings=_as_findings(found),
                paper_scale=source.get("paper_scale", False),
            )
            log_result(tracker, result)
    return result


def _check(name: str, blocks: int | None, users: int | None) -> None:
    if name not in _BLOCKS:
        raise InputError(f"the {name} paper has no coded link; {', '.join(_BLOCKS)} have one")
    if users is not None and not (name == "reflex" and 1 <= users <= _PAPERS_USERS):
        raise InputError(f"users is {users}: only reflex has several, from 1 to {_PAPERS_USERS}")
    check_count("blocks", blocks)


def _last_reproduction(tracker: Tracker, name: str, paper_scale: bool) -> str:
    """Of any scale, unless that of the paper is asked for."""
    for run in tracker.runs(EXPERIMENT, "reproduction", "FINISHED"):
        params = run.data.params
        large_enough = not paper_scale or params.get("paper_scale") == "True"
        if params["paper"] == name and large_enough:
            return str(run.info.run_id)
    command = f"chanlab reproduce {name} --paper" if paper_scale else f"chanlab reproduce {name}"
    raise NotFoundError(f"the link needs the paper's models: run `{command}` first")


def _fits_for_link(name: str, source: Mapping[str, Any]) -> dict[int, Fit]:
    """By their numbers in the stored reproduction."""
    module = import_module(f"{__package__}.{name}")
    labels = [fit["label"] for fit in source["fits"]]
    if source["format"] > FORMAT or not set(module.LABELS) <= set(labels):
        raise InputError(
            f"another version of chanlab made run {source['run_id']}: reproduce {name} again"
        )
    wanted = {*module.LABELS, *getattr(module, "OPTIONAL_LABELS", ())}
    return {n: Fit(**fit) for n, fit in enumerate(source["fits"]) if fit["label"] in wanted}


def _run(
    name: str,
    files: Mapping[str, Files],
    blocks: int,
    users: int,
    traced: Sequence[Curve],
    device: str,
    send: Send,
) -> LinkFindings:
    """Runs on a worker."""
    with loaded(files, device) as models:
        bench = LinkBench(
            models,
            blocks,
            users,
            on_progress=lambda doing, done: send(Progress(doing, done)),
            traced_earlier=traced,
            on_traced=lambda number, curve: send(progress.Traced(number, curve)),
        )
        found: LinkFindings = import_module(f"{__package__}.{name}").run(bench)
    return found


def _as_findings(found: LinkFindings) -> Findings:
    all_tables = []
    pictures = {}
    for number, (title, curves) in enumerate(found.comparisons.items(), 1):
        all_tables += tables(title, curves)
        pictures[f"figure-{number}.png"] = plot(title, curves)
    return Findings(found.claims, tables=all_tables, pictures=pictures)
