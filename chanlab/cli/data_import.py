"""`chanlab data inspect` and `chanlab data import`."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from chanlab.cli.data_output import print_version, show_shape
from chanlab.cli.output import AsJson, print_json, print_table, progress_bar
from chanlab.errors import InputError

if TYPE_CHECKING:
    from chanlab.radio.impairments import Impairments

File = Annotated[
    Path,
    typer.Argument(help="MAT, HDF5, .npy, .npz, CSV or raw I/Q; or a folder with a file a sample."),
]


def _option(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text, show_default=False)


def _flag(name: str, text: str) -> Any:
    return typer.Option(name, help=text)


def inspect(file: File, as_json: AsJson = False) -> None:
    """List a file's variables and shapes, and draft the command that imports it."""
    from chanlab.pipelines.ingest import inspect_file
    from chanlab.platform.workspace import Workspace

    found = inspect_file(Workspace(), file.expanduser())
    if as_json:
        print_json(asdict(found))
        return
    rows = [(v.name, show_shape(v.shape), v.problem or v.dtype) for v in found.variables]
    print_table(("variable", "shape", "type"), rows, f"{file.name}: {found.format}")
    if found.command:
        print("A draft, from names and lengths alone. Check each axis, and replace any ?:")
        print(f"  {found.command}")


def import_(
    file: File,
    name: Annotated[str, _option("TEXT", "Of the dataset and its scenario.")],
    axes: Annotated[
        str,
        _option(
            "A,B,...",
            "One name per axis, in the order that your own tool shows: sample, slot, antenna, "
            "symbol, subcarrier, complex, or _ for length 1. Colons split an axis, as in "
            "symbol=14:subcarrier:complex. A raw file needs every length but one, as in "
            "sample,antenna=4,symbol=14,subcarrier=612.",
        ),
    ],
    var: Annotated[str | None, _option("TEXT", "The channels: VAR, or REAL,IMAG.")] = None,
    real: Annotated[bool, _flag("--real", "There are no imaginary parts.")] = False,
    slots: Annotated[int, _option("N", "Make a trajectory of every N successive samples.")] = 1,
    scs_khz: Annotated[float | None, _option("KHZ", "Subcarrier spacing; else 30.")] = None,
    cyclic_prefix_ns: Annotated[
        float | None, _option("NS", "Length of the cyclic prefix; else NR's normal one.")
    ] = None,
    unused: Annotated[str, _option("RANGES", "Subcarriers to mask, as 0-5,127.")] = "",
    snr_db: Annotated[str, _option("A,B,...", "SNRs to score at; else 0,5,10,15,20.")] = "",
    pilot_symbols: Annotated[str, _option("RANGES", "Symbols with pilots; else 2,11.")] = "",
    pilot_period: Annotated[int | None, _option("N", "In subcarriers; 1 for all.")] = None,
    pilot_offsets: Annotated[str, _option("RANGES", "Pilots within each period.")] = "",
    pilot_mask: Annotated[str | None, _option("VAR", "Not zero at the pilots.")] = None,
    received: Annotated[
        str | None, _option("VAR", "Recorded grids, with --sent or --dmrs.")
    ] = None,
    sent: Annotated[str | None, _option("VAR", "The grids that were sent.")] = None,
    ls: Annotated[str | None, _option("VAR", "Recorded LS estimates at the pilots.")] = None,
    noise_var: Annotated[
        str | None, _option("X|VAR", "Of one LS estimate; else it is measured.")
    ] = None,
    group: Annotated[str | None, _option("VAR", "Equal labels share a split.")] = None,
    group_size: Annotated[int | None, _option("N", "Runs of N samples share a split.")] = None,
    impairments: Annotated[
        str | None,
        _option(
            "FILE|YAML",
            "A scenario's impairments section, as in '{timing_offset_ns: {min: -400, max: 400}}'.",
        ),
    ] = None,
    seed: Annotated[int, _option("N", "Of the splits and of the noise; else 0.")] = 0,
    as_json: AsJson = False,
    noisy: Annotated[bool, _flag("--noisy", "The values are LS estimates, with no truth.")] = False,
    dmrs: Annotated[str | None, _option("JSON", "DM-RS settings, in place of --sent.")] = None,
    slot_numbers: Annotated[
        str | None, _option("VAR|consecutive", "Each sample's slot in its frame, with --dmrs.")
    ] = None,
    raw: Annotated[
        str | None, _option("TYPE", "Of raw I/Q: complex64, complex128, int16 or int16-be.")
    ] = None,
    imag_first: Annotated[bool, _flag("--imag-first", "Imaginary parts come first.")] = False,
    fft_order: Annotated[bool, _flag("--fft-order", "DC comes first: shift the band.")] = False,
    subcarriers: Annotated[str, _option("A-B", "Keep only these, counted after any shift.")] = "",
) -> None:
    """Register your channels or captures as a dataset version, with a scenario of the same name.

    Indices start at 0. A VAR may lie in another file (FILE, or FILE:VAR), and a grid may have axes
    of its own (VAR@symbol,subcarrier).
    """
    from chanlab.pipelines.estimate import parse_dmrs
    from chanlab.pipelines.ingest import ImportOptions, import_dataset
    from chanlab.platform.workspace import Workspace
    from chanlab.radio.ranges import parse_ranges

    options = ImportOptions(
        name=name,
        axes=axes,
        var=var,
        real=real,
        slots=slots,
        scs_khz=scs_khz,
        cyclic_prefix_ns=cyclic_prefix_ns,
        unused=parse_ranges(unused),
        snr_db=_decibels(snr_db),
        pilot_symbols=parse_ranges(pilot_symbols),
        pilot_period=pilot_period,
        pilot_offsets=parse_ranges(pilot_offsets),
        pilot_mask=pilot_mask,
        received=received,
        sent=sent,
        ls=ls,
        noise_var=noise_var,
        group=group,
        group_size=group_size,
        impairments=None if impairments is None else _impairments(impairments),
        seed=seed,
        noisy=noisy,
        dmrs=parse_dmrs(dmrs),
        slot_numbers=slot_numbers,
        raw=raw,
        imag_first=imag_first,
        fft_order=fft_order,
        subcarriers=parse_ranges(subcarriers),
    )
    with progress_bar() as on_progress:
        version = import_dataset(Workspace(), file.expanduser(), options, on_progress)
    print_version(version, as_json)


def _impairments(given: str) -> "Impairments":
    from chanlab.radio.scenario_file import load_impairments

    try:
        return load_impairments(given)
    except InputError as error:
        raise type(error)(f"--impairments: {error}") from None


def _decibels(text: str) -> tuple[float, ...]:
    try:
        return tuple(float(value) for value in text.split(",") if value)
    except ValueError:
        raise InputError(f"--snr-db {text!r}: give numbers, as in 0,5,10") from None
