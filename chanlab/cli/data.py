"""`chanlab data`: the dataset registry."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from chanlab.cli.output import AsJson, print_json, print_table, progress_bar
from chanlab.errors import InputError

if TYPE_CHECKING:
    from chanlab.platform.datasets import Datasets, DatasetVersion

app = typer.Typer(help="Generate, import and share versioned datasets.", no_args_is_help=True)

Reference = Annotated[str, typer.Argument(metavar="NAME[@VERSION]", show_default=False)]


@app.command("import")
def import_(
    file: Annotated[Path, typer.Argument(help="A MAT, HDF5, .npy or .npz file.")],
    name: Annotated[str, typer.Option(help="Of the dataset and its scenario.")],
    axes: Annotated[
        str,
        typer.Option(
            help="One name per axis, in the order that your own tool shows: sample, slot, "
            "antenna, symbol, subcarrier, complex, or _ for length 1."
        ),
    ],
    var: Annotated[
        str | None, typer.Option(help="The variable with the true channels, or REAL,IMAG.")
    ] = None,
    real: Annotated[bool, typer.Option("--real", help="There are no imaginary parts.")] = False,
    scs_khz: Annotated[float | None, typer.Option(help="Subcarrier spacing; else 30.")] = None,
    snr_db: Annotated[str, typer.Option(help="SNRs to score at; else 0,5,10,15,20.")] = "",
    pilot_symbols: Annotated[str, typer.Option(help="Such as 2,11.")] = "",
    pilot_period: Annotated[int | None, typer.Option(help="In subcarriers.")] = None,
    pilot_offsets: Annotated[str, typer.Option(help="Within each period, as 0,1,6,7.")] = "",
    seed: Annotated[int, typer.Option(help="Of the splits and of the noise.")] = 0,
    as_json: AsJson = False,
) -> None:
    """Register your own channels as a dataset version, with a scenario of the same name."""
    from chanlab.pipelines.ingest import ImportOptions, import_dataset
    from chanlab.platform.workspace import Workspace
    from chanlab.radio.ranges import parse_ranges

    options = ImportOptions(
        name=name,
        axes=axes,
        var=var,
        real=real,
        scs_khz=scs_khz,
        snr_db=_decibels(snr_db),
        pilot_symbols=parse_ranges(pilot_symbols),
        pilot_period=pilot_period,
        pilot_offsets=parse_ranges(pilot_offsets),
        seed=seed,
    )
    with progress_bar() as on_progress:
        version = import_dataset(Workspace(), file.expanduser(), options, on_progress)
    _print_version(version, as_json)


@app.command("list")
def list_(as_json: AsJson = False) -> None:
    """List every version of every dataset."""
    versions = _datasets().versions()
    if as_json:
        print_json([version.summary() for version in versions])
        return
    rows = [
        (v.reference, _shape(v), v.origin.get("kind"), f"{v.created:%Y-%m-%d %H:%M}", v.digest)
        for v in versions
    ]
    print_table(("dataset", "shape", "origin", "created, UTC", "digest"), rows)


@app.command()
def show(dataset: Reference, as_json: AsJson = False) -> None:
    """Describe one version: by default the latest."""
    _print_version(_datasets().find(dataset), as_json)


def _datasets() -> "Datasets":
    from chanlab.platform.datasets import Datasets
    from chanlab.platform.workspace import Workspace

    return Datasets(Workspace())


def _decibels(text: str) -> tuple[float, ...]:
    try:
        return tuple(float(value) for value in text.split(",") if value)
    except ValueError:
        raise InputError(f"--snr-db {text!r}: give numbers, as in 0,5,10") from None


def _shape(version: "DatasetVersion") -> str:
    return " x ".join(map(str, version.shape))


def _print_version(version: "DatasetVersion", as_json: bool) -> None:
    if as_json:
        print_json(version.summary())
        return
    axes = version.scenario.training_layouts[0].channel_axes[1:]
    facts = {
        "digest": version.digest,
        "shape": f"{_shape(version)} (trajectory, {', '.join(axes)})",
        "splits": ", ".join(f"{count} {name}" for name, count in version.splits.items()),
        "SNR, dB": ", ".join(f"{snr:g}" for snr in version.scenario.snr_db),
        "origin": ", ".join(f"{key} {value}" for key, value in version.origin.items()),
        "created": f"{version.created:%Y-%m-%d %H:%M} UTC",
    }
    print(version.reference)
    for key, value in facts.items():
        print(f"  {key:<10}{value}")
