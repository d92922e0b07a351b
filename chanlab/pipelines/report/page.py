"""Fill the page's template."""

from pathlib import Path

import yaml
from jinja2 import Environment, FileSystemLoader, StrictUndefined

from chanlab.pipelines.leaderboard import front_end_cell, sample_notes
from chanlab.pipelines.report.facts import gather, is_flat
from chanlab.pipelines.report.figures import plots
from chanlab.platform.registry import Registry


def report(registry: Registry, scenario: str) -> str:
    """The page as text. It has no scripts and loads nothing."""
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
        front_end_cell=front_end_cell,
        sample_notes=sample_notes(facts.board),
        plots=list(plots(facts)),
    )
