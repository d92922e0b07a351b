"""The pages for people: the scenarios with their champions, their reports, and the routes.

They load nothing from other hosts, and the templates escape every value.
"""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fastapi.responses import HTMLResponse
from jinja2 import Environment, FileSystemLoader, StrictUndefined

from chanlab.api.store import ModelStore, UnavailableError
from chanlab.errors import ChanlabError
from chanlab.pipelines.leaderboard import score_cell
from chanlab.platform.cards import Model, foreign_champion_note
from chanlab.platform.registry import Registry

_TEMPLATES = Environment(
    loader=FileSystemLoader(Path(__file__).with_name("pages")),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
# Whoever can write to MLflow can replace a report, so the browser is told to run no script in it.
_WITHOUT_SCRIPTS = {
    "Content-Security-Policy": "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
}


@dataclass(frozen=True)
class _Row:
    model: Model
    description: str
    note: str | None
    runs_link: str
    versions_link: str


def home_page(store: ModelStore, registry: Registry) -> HTMLResponse:
    """The scenarios that are served. While MLflow is down, the page still answers at once."""
    ui = registry.tracker.ui()
    rows = [
        _Row(
            model=model,
            description=store.scenario(model.scenario).description,
            note=_why_no_champion(model),
            runs_link=ui.runs(store.experiment_id(model.scenario)),
            versions_link=ui.versions(model.scenario),
        )
        for model in store.leaders()
    ]
    page = _TEMPLATES.get_template("home.html").render(
        rows=rows, ui=ui, registry_is_down=store.registry_is_down(), score_cell=score_cell
    )
    return HTMLResponse(page, headers=_WITHOUT_SCRIPTS)


def report_page(store: ModelStore, registry: Registry, scenario: str) -> HTMLResponse:
    """The report that the scenario's latest sweep left in MLflow."""
    from chanlab.pipelines.report import logged_report  # slow to import, and seldom needed

    store.models(scenario)  # refuses a scenario that is not served
    if store.registry_is_down():
        raise UnavailableError("the reports are in MLflow, which does not answer")
    try:
        return HTMLResponse(logged_report(registry, scenario), headers=_WITHOUT_SCRIPTS)
    except ChanlabError:
        raise
    except Exception as error:  # whatever the database's driver raises
        raise UnavailableError(f"the report cannot be read: {type(error).__name__}") from error


def docs_page(schema: dict[str, Any]) -> HTMLResponse:
    """Each route of an OpenAPI schema, with a form that sends it a request."""
    routes = [
        {"path": path, "method": method.upper(), "example": _json_example(route), **route}
        for path, methods in schema["paths"].items()
        for method, route in methods.items()
    ]
    page = _TEMPLATES.get_template("docs.html").render(
        info=schema["info"],
        routes=routes,
        model_fields=schema["components"]["schemas"]["Model"]["properties"],
        needs_token="securitySchemes" in schema["components"],
    )
    return HTMLResponse(page)


def _why_no_champion(model: Model) -> str | None:
    if model.foreign_champion:
        return f"Not served: {foreign_champion_note(model)}."
    if not model.champion:
        return "No version is the champion, so the best one is served."
    return None


def _json_example(route: dict[str, Any]) -> str | None:
    if "requestBody" not in route:
        return None
    return json.dumps(route["requestBody"]["content"]["application/json"]["example"])
