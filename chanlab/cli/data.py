"""`chanlab data`: the dataset registry."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from chanlab.cli import cleanup, data_import
from chanlab.cli.data_output import print_version, show_shape
from chanlab.cli.options import ScenarioName, duration, scenario_name
from chanlab.cli.output import AsJson, print_json, print_table, progress_bar
from chanlab.errors import ChanlabError, InputError

if TYPE_CHECKING:
    from chanlab.platform.datasets import Datasets, DatasetVersion

app = typer.Typer(
    help="Generate, import, capture, share and remove versioned datasets.", no_args_is_help=True
)

Reference = Annotated[str, typer.Argument(metavar="NAME[@VERSION]", show_default=False)]
Selection = Annotated[
    str | None,
    typer.Argument(metavar="[NAME[@VERSION]]", help="One version, all of a name, or everything."),
]
Remote = Annotated[
    str | None, typer.Option(help="A folder or a URL such as s3://...; else CHANLAB_DVC_REMOTE.")
]
As = Annotated[str | None, typer.Option("--as", help="The name to give it at the other end.")]


@app.command()
def generate(
    scenario: Annotated[str, typer.Argument(help="A preset's name or a YAML file.")],
    trajectories: Annotated[int | None, typer.Option(help="Instead of the scenario's.")] = None,
    seed: Annotated[int | None, typer.Option(help="Instead of the scenario's.")] = None,
    as_json: AsJson = False,
) -> None:
    """Simulate a scenario's channels and register them as a dataset version."""
    from chanlab.radio.scenario_file import load_scenario, parse_scenario

    given = {"trajectories": trajectories, "seed": seed}
    changes = {key: value for key, value in given.items() if value is not None}
    chosen = parse_scenario(load_scenario(scenario).model_dump(mode="json") | changes)

    from chanlab.pipelines.generate import generate
    from chanlab.platform.workspace import Workspace

    with progress_bar() as on_progress:
        version = generate(Workspace(), chosen, on_progress)
    print_version(version, as_json)


app.command()(data_import.inspect)
app.command("import")(data_import.import_)


@app.command()
def capture(
    scenario: ScenarioName,
    name: Annotated[str, typer.Option(help="Of the dataset; it may be the scenario's own.")],
    last: Annotated[
        float | None,
        typer.Option(parser=duration, metavar="TIME", help="Only the latest, as in 30m."),
    ] = None,
    layout: Annotated[int, typer.Option(min=0, help="0 is the commonest, 1 the next.")] = 0,
    as_json: AsJson = False,
) -> None:
    """Register the requests that `chanlab serve --capture` kept, as a version without truth."""
    from chanlab.pipelines.capture import capture_dataset
    from chanlab.platform.workspace import Workspace

    with progress_bar() as on_progress:
        version = capture_dataset(
            Workspace(),
            scenario_name(scenario),
            name,
            last_seconds=last,
            layout_rank=layout,
            on_progress=on_progress,
        )
    print_version(version, as_json)


@app.command("list")
def list_(as_json: AsJson = False) -> None:
    """List every version of every dataset."""
    _print_versions(_datasets().versions(), as_json)


@app.command()
def show(dataset: Reference, as_json: AsJson = False) -> None:
    """Describe one version, by default the latest, and list the models scored on it."""
    version = _datasets().find(dataset)

    from chanlab.pipelines.leaderboard import score_cell, score_heading
    from chanlab.platform.registry import Registry
    from chanlab.platform.workspace import Workspace

    models = [
        model
        for model in Registry(Workspace()).models(version.competes_in)
        if model.is_scored_on(version)
    ]
    if as_json:
        keys = {"version", "family", "nmse_db", "score_kind", "resolved", "champion", "run_id"}
        described = [model.model_dump(include=keys) for model in models]
        print_json(version.summary() | {"models": described})
        return
    print_version(version, as_json)
    rows = []
    for model in models:
        champion = "yes" if model.champion else ""
        rows.append((model.version, model.family, score_cell(model), champion, model.run_id))
    if rows:
        print_table(("model", "family", f"{score_heading(models[0])}, dB", "champion", "run"), rows)


@app.command()
def verify(
    dataset: Selection = None,
    repair: Annotated[
        bool, typer.Option("--repair", help="Restore from the other copy, or from the remote.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Check every byte against the digest."""
    datasets = _datasets()
    results = []
    for version in datasets.select(dataset):
        faults = datasets.verify(version)
        state = "damaged" if faults else "intact"
        if faults and repair:
            datasets.repair(version)
            if not datasets.verify(version):
                state = "repaired"
        intact = state != "damaged"
        results.append({"dataset": version.reference, "intact": intact, "faults": faults})
        if not as_json:
            print("\n  ".join([f"{version.reference}: {state}", *faults]))
    if as_json:
        print_json(results)
    if not all(result["intact"] for result in results):
        raise ChanlabError("some data is damaged: `chanlab data verify --repair` may restore it")


@app.command()
def export(
    dataset: Reference,
    out: Annotated[Path, typer.Option(help="The .npy file to write.")],
    as_json: AsJson = False,
) -> None:
    """Write the channels as they came, as [trajectory, slot, antenna, symbol, subcarrier]."""
    if out.suffix.lower() != ".npy":
        raise InputError(f"--out {out}: the file is written as .npy, so give it that suffix")
    datasets = _datasets()
    version = datasets.find(dataset)
    datasets.open(version).export(out.expanduser(), version.origin.get("dtype"))
    if as_json:
        print_json({"dataset": version.reference, "file": str(out), "shape": version.shape})
    else:
        print(f"Wrote {version.reference} to {out}: {show_shape(version.shape)}")


@app.command()
def push(
    dataset: Selection = None, remote: Remote = None, name: As = None, as_json: AsJson = False
) -> None:
    """Copy versions to a DVC remote."""
    if name and not dataset:
        raise InputError("--as renames one dataset: say which")
    datasets = _datasets()
    pushed = [datasets.push(version, remote, name) for version in datasets.select(dataset)]
    _print_versions(pushed, as_json)


@app.command()
def pull(
    dataset: Reference, remote: Remote = None, name: As = None, as_json: AsJson = False
) -> None:
    """Fetch one version from a DVC remote, by default the latest, and register it."""
    print_version(_datasets().pull(dataset, remote, name), as_json)


app.command()(cleanup.remove)


def _datasets() -> "Datasets":
    from chanlab.platform.datasets import Datasets
    from chanlab.platform.workspace import Workspace

    return Datasets(Workspace())


def _print_versions(versions: "list[DatasetVersion]", as_json: bool) -> None:
    if as_json:
        print_json([version.summary() for version in versions])
        return
    rows = []
    for version in versions:
        shape = show_shape(version.shape)
        origin = version.origin.get("kind")
        rows.append((version.reference, shape, origin, version.created.date(), version.digest))
    print_table(("dataset", "shape", "origin", "created", "digest"), rows)
