"""chanlab sweep."""

import json
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from chanlab.cli.models import open_registry, show_leaderboard
from chanlab.cli.options import LatencyPercentile, MaxLatency, ScenarioName, duration
from chanlab.cli.output import AsJson, messages, progress_bar
from chanlab.errors import InputError

if TYPE_CHECKING:
    from chanlab.pipelines.sweep import SweepOptions
    from chanlab.platform.cards import Model


def sweep(
    scenario: ScenarioName,
    families: Annotated[
        str,
        typer.Option(
            metavar="A,B", help="Names or module:Class paths. [default: all that fit the scenario]"
        ),
    ] = "",
    trials: Annotated[
        int | None, typer.Option(min=1, help="Trials in all; at least one for each new family.")
    ] = None,
    seconds: Annotated[
        float | None,
        typer.Option(
            "--time", parser=duration, metavar="10m", help="[default: 5m, unless --trials is given]"
        ),
    ] = None,
    trial_seconds: Annotated[
        float | None,
        typer.Option(
            "--trial-time",
            parser=duration,
            metavar="60s",
            help="For a trial's fit; with --time, a network's first rung.",
        ),
    ] = None,
    max_latency_ms: MaxLatency = None,
    latency_percentile: LatencyPercentile = 50,
    settings: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="FAMILY.KEY=VALUE", help="Fix a setting. May be repeated."),
    ] = None,
    space: Annotated[
        Path | None, typer.Option(metavar="FILE", help="YAML with other ranges to search.")
    ] = None,
    fresh: Annotated[bool, typer.Option("--fresh", help="Start new studies.")] = False,
    parallel: Annotated[
        int | None, typer.Option(min=1, help="Trials in flight. [default: as many as fit]")
    ] = None,
    seed: Annotated[int, typer.Option(min=0, max=2**32 - 1, help="Of search and training.")] = 0,
    cpus_per_trial: Annotated[int, typer.Option(min=1, help="And as many threads.")] = 1,
    gpus_per_trial: Annotated[float, typer.Option(min=0, max=1, help="For networks.")] = 0,
    metrics: Annotated[
        Path | None, typer.Option(dir_okay=False, help="Write the scores here, for `dvc metrics`.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Search the families, log every trial, and register and promote the best.

    The baselines always take part. Generates the scenario's data if there is none.
    """
    started = time.monotonic()
    from chanlab.pipelines.sweep import SweepOptions

    if metrics:
        try:
            metrics.parent.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"--metrics: cannot make the folder {metrics.parent}: {error.strerror}"
            ) from None
    options = SweepOptions(
        families=tuple(name.strip() for name in families.split(",") if name.strip()),
        trials=trials,
        seconds=seconds,
        trial_seconds=trial_seconds,
        max_latency_ms=max_latency_ms,
        seed=seed,
        cpus_per_trial=cpus_per_trial,
        gpus_per_trial=gpus_per_trial,
        settings=tuple(settings or ()),
        space_file=str(space) if space else None,
        parallel=parallel,
        fresh=fresh,
        latency_percentile=latency_percentile,
    )
    models = run_sweep(scenario, options, started)
    if metrics:
        _write_metrics(metrics, models)
    show_leaderboard(models, as_json)


def run_sweep(scenario: str, options: "SweepOptions", started: float) -> list["Model"]:
    """Sweep with a progress bar, and return the scenario's registered models."""
    from chanlab.pipelines.sweep import sweep as search
    from chanlab.platform.workspace import Workspace

    try:
        with progress_bar() as on_progress:
            champion = search(Workspace(), scenario, options, on_progress, messages.print, started)
    except KeyboardInterrupt:
        messages.print("Interrupted. Finished trials are kept, and the same command resumes.")
        raise
    return open_registry().models(champion.scenario)


def _write_metrics(path: Path, models: list["Model"]) -> None:
    from chanlab.platform.cards import best_of_each_family, comparable, leading
    from chanlab.platform.files import replacing

    champion = leading(models)
    figures = {"nmse_db", "gap_to_limit_db", "latency_ms", "parameters"}
    scores = champion.model_dump(include=figures, exclude_none=True)
    by_family = {model.family: model.nmse_db for model in best_of_each_family(comparable(models))}
    content: dict[str, dict[str, Any]] = {"champion": scores, "nmse_db": by_family}
    if champion.score_kind == "blind":
        content["champion"]["score_kind"] = "blind"
    with replacing(path) as file:
        file.write(json.dumps(content, indent=2).encode() + b"\n")
