"""chanlab train."""

import time
from typing import Annotated

import typer

from chanlab.cli.models import open_registry, show_leaderboard
from chanlab.cli.options import LatencyPercentile, MaxLatency, ScenarioName, duration
from chanlab.cli.output import AsJson, messages, print_json, progress_bar


def train(
    scenario: ScenarioName,
    family: Annotated[str, typer.Option(metavar="F", help="A name or a module:Class path.")],
    paper: Annotated[
        bool, typer.Option("--paper", help="Take the paper's settings, not the first guess.")
    ] = False,
    settings: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="Change a setting. May be repeated."),
    ] = None,
    steps: Annotated[
        int | None, typer.Option(min=1, help="[default: the family's, unless --time is given]")
    ] = None,
    seconds: Annotated[
        float | None,
        typer.Option("--time", parser=duration, metavar="2h", help="For the whole command."),
    ] = None,
    seed: Annotated[int, typer.Option(min=0, max=2**32 - 1)] = 0,
    cpus: Annotated[int, typer.Option(min=1, help="And as many threads.")] = 1,
    gpus: Annotated[float, typer.Option(min=0, max=1, help="1, or a share of one.")] = 0,
    max_latency_ms: MaxLatency = None,
    latency_percentile: LatencyPercentile = 50,
    fresh: Annotated[
        bool, typer.Option("--fresh", help="Start anew, even if this training was cut short.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Train one model, register it, and let it challenge the champion.

    Generates the scenario's data if there is none.
    """
    started = time.monotonic()
    from chanlab.pipelines import train as pipeline
    from chanlab.platform.workspace import Workspace

    options = pipeline.TrainOptions(
        family=family,
        paper=paper,
        settings=tuple(settings or ()),
        steps=steps,
        seconds=seconds,
        seed=seed,
        cpus=cpus,
        gpus=gpus,
        max_latency_ms=max_latency_ms,
        latency_percentile=latency_percentile,
        fresh=fresh,
    )
    try:
        with progress_bar() as on_progress:
            model = pipeline.train(
                Workspace(), scenario, options, on_progress, messages.print, started
            )
    except KeyboardInterrupt:
        messages.print("Interrupted. The same command continues from the last checkpoint.")
        raise
    if as_json:
        print_json(model.model_dump())
        return
    print(f"Registered version {model.version} of {model.scenario}.")
    models = open_registry().models(model.scenario)
    shown = [other for other in models if other.champion or other.version == model.version]
    show_leaderboard(shown, as_json=False, everything=True)
