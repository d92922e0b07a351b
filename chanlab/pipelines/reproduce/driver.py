"""A reproduction from its start to its end: data, fits, judging, and the record."""

import hashlib
import math
import time
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from importlib import import_module
from typing import Any

from chanlab.errors import InputError, NotFoundError, suggest
from chanlab.pipelines import trial
from chanlab.pipelines.generate import OnProgress, ignore_progress
from chanlab.pipelines.reproduce.bench import Bench, Data
from chanlab.pipelines.reproduce.cost import Cost, measure_cost
from chanlab.pipelines.reproduce.fitting import Fitted, Fitter
from chanlab.pipelines.reproduce.options import ReproduceOptions
from chanlab.pipelines.reproduce.paper import Paper, Plan
from chanlab.pipelines.reproduce.records import EXPERIMENT, log_result, start_or_resume
from chanlab.pipelines.reproduce.results import Findings, Reproduction
from chanlab.pipelines.reproduce.tasks import Progress, loaded, run_task
from chanlab.pipelines.subject import Subject
from chanlab.platform.cluster import connect
from chanlab.platform.datasets import Datasets
from chanlab.platform.fingerprint import code_digest
from chanlab.platform.locks import shared_lock
from chanlab.platform.outages import patience
from chanlab.platform.tracking import Tracker
from chanlab.platform.workspace import Workspace
from chanlab.radio.scenario import AnyScenario

# Each paper's module, which holds `PAPER`.
_PAPERS = {
    "graphnet": "chanlab.pipelines.reproduce.graphnet",
    "otfs": "chanlab.pipelines.reproduce.otfs",
    "reflex": "chanlab.pipelines.reproduce.reflex",
    "pfm": "chanlab.pipelines.reproduce.pfm",
}


def paper_names() -> list[str]:
    return sorted(_PAPERS)


def find_paper(name: str) -> Paper:
    """Raises NotFoundError if the name, in any case, is none of `paper_names`."""
    if name.lower() not in _PAPERS:
        raise NotFoundError(f"unknown paper {name!r}; {suggest(name, _PAPERS)}")
    paper: Paper = import_module(_PAPERS[name.lower()]).PAPER
    return paper


def reproduce(
    workspace: Workspace,
    name: str,
    seconds: float,
    on_progress: OnProgress = ignore_progress,
    options: ReproduceOptions = ReproduceOptions(),  # noqa: B008 (frozen)
    say: Callable[[str], None] = lambda message: None,
) -> Reproduction:
    """Fit a paper's models and judge its claims. Datasets that are missing are simulated first.

    `seconds` is about what fitting and judging take on one worker, unless `options` give the
    networks their steps. After an interruption, the same call goes on where it stopped.
    """
    paper = find_paper(name)
    name = name.lower()
    plan = _plan(paper, seconds, options)
    resources = options.resources
    busy = f"another reproduction of {name} is running: wait for it, or stop it"
    tracker = Tracker(workspace)  # before any patience, so that a wrong address fails at once
    with (
        patience(),
        shared_lock(workspace, f"reproduce-{name}", busy),
        connect(workspace) as cluster,
    ):
        cluster.capacity(resources.cpus, resources.gpus)
        data = {
            key: trial.Data.of(workspace, _subject(workspace, scenario).dataset(on_progress))
            for key, scenario in plan.scenarios.items()
        }
        versions = [own.version for own in data.values()]
        digests = {version.reference: version.digest for version in versions}
        params = {
            "paper": name,
            "budget_seconds": seconds,
            "paper_scale": options.paper_scale,
            "steps": options.steps,
            "plan": _plan_digest(plan, digests),
        }
        run_id = start_or_resume(
            tracker, name, "reproduction", params, fresh=options.fresh, dataset=versions[0]
        )
        with tracker.ending(run_id):
            say(tracker.where_to_browse(EXPERIMENT))
            fitter = Fitter(cluster, tracker, run_id, data, options)
            if fitter.finished:
                say(f"Continuing: {len(fitter.finished)} of {len(plan.models)} models are fitted.")
            earlier_seconds = sum(each.fit.seconds for each in fitter.finished.values())
            started = time.monotonic()
            fitted = fitter.fit(plan, seconds, on_progress)
            judge = partial(
                _judge, paper, data, fitted, seconds, options.paper_scale, resources.device
            )
            findings = run_task(cluster, judge, resources.cpus, resources.gpus, on_progress)
            result = Reproduction(
                paper=name,
                title=paper.title,
                run_id=run_id,
                budget_seconds=seconds,
                seconds=earlier_seconds + time.monotonic() - started,
                datasets=digests,
                fits=[each.fit for each in fitted],
                findings=findings,
                paper_scale=options.paper_scale,
            )
            for number, each in enumerate(fitted):
                tracker.log_files(run_id, each.files, f"models/{number}")
            log_result(tracker, result)
    return result


def estimate_cost(
    workspace: Workspace,
    name: str,
    seconds: float,
    on_progress: OnProgress = ignore_progress,
    options: ReproduceOptions = ReproduceOptions(),  # noqa: B008 (frozen)
) -> Cost:
    """What `reproduce` would take with these arguments, from the start. Nothing is stored."""
    plan = _plan(find_paper(name), seconds, options)
    resources = options.resources
    with connect(workspace) as cluster:
        cluster.capacity(resources.cpus, resources.gpus)
        measure = partial(measure_cost, plan, seconds, resources.device)
        return run_task(cluster, measure, resources.cpus, resources.gpus, on_progress)


def _plan(paper: Paper, seconds: float, options: ReproduceOptions) -> Plan:
    if not 0 < seconds < math.inf:
        raise InputError(f"the time must be above zero and finite, not {seconds:g} s")
    plan = paper.plan(options.paper_scale)
    return plan.with_steps(options.steps) if options.steps else plan


def _subject(workspace: Workspace, scenario: AnyScenario) -> Subject:
    """A new dataset gets a prefix, or it would replace the preset's, which the user sweeps."""
    prefixed = scenario.model_copy(update={"name": f"{EXPERIMENT}-{scenario.name}"})
    known = Datasets(workspace).versions()
    same = [version for version in known if version.scenario in (scenario, prefixed)]
    return Subject(workspace, prefixed, same[-1] if same else None)


def _plan_digest(plan: Plan, datasets: Mapping[str, str]) -> str:
    """Of all that decides the models, so that a changed plan or family starts anew."""
    parts: list[Any] = [datasets]
    for model in plan.models:
        budget = (model.share, model.steps, model.same_steps_as)
        parts.append((model.label, code_digest(model.family), dict(model.settings), budget))
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


def _judge(
    paper: Paper,
    stored: Mapping[str, trial.Data],
    fitted: Sequence[Fitted],
    seconds: float,
    paper_scale: bool,
    device: str,
    send: trial.Send,
) -> Findings:
    """Runs on a worker."""
    data = {
        key: Data.of(own.split("train"), own.split("validation"), own.split("test"))
        for key, own in stored.items()
    }
    with loaded({each.fit.label: each.files for each in fitted}, device) as models:
        bench = Bench(
            data=data,
            models=models,
            fits={each.fit.label: each.fit for each in fitted},
            learning={each.fit.label: each.learning for each in fitted},
            seconds=seconds,
            paper_scale=paper_scale,
            announce=lambda doing: send(Progress(doing, 1.0)),
        )
        return paper.judge(bench)
