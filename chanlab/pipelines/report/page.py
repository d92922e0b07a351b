"""The report as a page, and its copy in each sweep's run."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import yaml
from jinja2 import Environment, FileSystemLoader, StrictUndefined

from chanlab.errors import NotFoundError
from chanlab.pipelines import leaderboard
from chanlab.pipelines.report.facts import gather, is_flat
from chanlab.pipelines.report.figures import plots
from chanlab.platform.cards import leading
from chanlab.platform.faults import explain
from chanlab.platform.registry import Registry
from chanlab.platform.tracking import DeletedError

_FILE = "report.html"  # in a sweep's run


def report(registry: Registry, scenario: str) -> str:
    """The page as text. It has no scripts and loads nothing.

    Raises:
        NotFoundError: if the scenario has no models, or the workspace lacks the champion's data.
    """
    facts = gather(registry, scenario)
    templates = Environment(
        loader=FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    fields = facts.dataset.scenario.model_dump(mode="json", exclude_none=True)
    return templates.get_template("page.html").render(
        facts=facts,
        scenario=facts.dataset.scenario,
        scenario_yaml=yaml.safe_dump(
            fields, sort_keys=False, default_flow_style=None, allow_unicode=True
        ),
        flat=[facts.label(model) for model in facts.board if is_flat(model)],
        front_end_cell=leaderboard.front_end_cell,
        sample_notes=leaderboard.sample_notes(facts.board),
        score_heading=leaderboard.score_heading,
        score_cell=leaderboard.score_cell,
        interval_cell=leaderboard.interval_cell,
        blind_notes=leaderboard.blind_notes(facts.board),
        plots=list(plots(facts)),
    )


def log_report(registry: Registry, scenario: str, run_id: str, say: Callable[[str], None]) -> None:
    """Store the report in a sweep's run. A failure is only told to `say`: the sweep is done."""
    try:
        page = report(registry, scenario)
        registry.tracker.log_files(run_id, {_FILE: page.encode()})
    except Exception as error:
        say(f"This sweep has no report: {explain(error) or repr(error)}")


def logged_report(registry: Registry, scenario: str) -> bytes:
    """The report of the latest sweep that has one. Raises NotFoundError if none has."""
    # A sweep of captured requests has an experiment of its own, named after their dataset.
    models = registry.swept_models(scenario)
    experiment = leading(models).dataset.partition("@")[0]
    for run in registry.tracker.runs(experiment, "sweep", "FINISHED"):
        with suppress(DeletedError, KeyError):
            return registry.tracker.read_files(run.info.run_id, "")[_FILE]
    raise NotFoundError(f"no sweep of {scenario} has left a report: run `chanlab report`")
