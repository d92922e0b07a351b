"""chanlab estimate."""

from functools import partial
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from chanlab.cli.models import open_registry
from chanlab.cli.options import FamilyOption, ScenarioName, VersionOption, positive, scenario_name
from chanlab.cli.output import AsJson, messages, print_json


def estimate(
    scenario: ScenarioName,
    file: Annotated[
        Path,
        typer.Argument(
            help="[batch, slot, antenna, pilot_symbol, pilot_subcarrier], or a file like the one "
            "that was imported."
        ),
    ],
    out: Annotated[Path, typer.Option(help="A .npy or .mat file to write.")],
    var: Annotated[str | None, typer.Option(help="The variable, if there are several.")] = None,
    noise_var: Annotated[float | None, typer.Option(help="Estimated if left out.")] = None,
    scs_khz: Annotated[
        float | None,
        typer.Option(parser=positive, metavar="KHZ", help="Where the scenario has several."),
    ] = None,
    dmrs: Annotated[
        str | None,
        typer.Option(metavar="JSON", help="DM-RS settings; FILE is then the received grid."),
    ] = None,
    pilot_symbols: Annotated[
        list[str] | None,
        typer.Option(metavar="2,7,11", help="Where LS estimates lie, if not as in the scenario."),
    ] = None,
    prg_size: Annotated[
        int | None,
        typer.Option(metavar="RB", help="RB that share a precoder; 0 is all."),
    ] = None,
    slots: Annotated[Literal["all", "last"], typer.Option(help="Which to write.")] = "all",
    family: FamilyOption = None,
    version: VersionOption = None,
    as_json: AsJson = False,
    axes: Annotated[
        str | None,
        typer.Option(metavar="A,B,...", help="FILE's axes, named as for `data import`."),
    ] = None,
) -> None:
    """Run the champion on a file."""
    from chanlab.pipelines import estimate_file
    from chanlab.pipelines.estimate import Received, parse_dmrs, run_estimator
    from chanlab.platform.cards import Wanted
    from chanlab.radio.allocation import parse_pilot_symbols

    estimate_file.check_target(file, out)
    request = partial(
        Received,
        noise_var=noise_var,
        scs_khz=scs_khz,
        dmrs=parse_dmrs(dmrs),
        pilot_symbols=parse_pilot_symbols(pilot_symbols),
        prg_size=prg_size,
    )
    registry = open_registry()
    model = Wanted(family, version).choose(registry.swept_models(scenario_name(scenario)))
    estimator = registry.load(model)
    origin = {} if estimator.scenario.simulated else _import_of(model.scenario, model.dataset)
    observation, file_warnings = estimate_file.read_observation(
        file, var, request, estimator.scenario, origin, axes
    )
    result = run_estimator(estimator, observation, slots == "last")
    warnings = [*file_warnings, *result.warnings]
    estimate_file.write_estimate(out, result)
    shape = result.channel.shape
    for warning in warnings:
        messages.print(f"Warning: {warning}")
    if as_json:
        written = {"out": str(out), "shape": shape, "model": model.model_dump()}
        print_json(written | {"warnings": warnings})
    else:
        print(f"Wrote {out}, of shape {shape}, with version {model.version} ({model.family}).")


def _import_of(scenario: str, dataset: str) -> dict[str, Any]:
    """The origin of the model's dataset; or, if that is a capture, of the scenario's last file."""
    from chanlab.platform.datasets import Datasets
    from chanlab.platform.workspace import Workspace

    versions = Datasets(Workspace()).versions(scenario)
    imports = {v.reference: v.origin for v in versions if v.origin.get("kind") == "imported"}
    return imports.get(dataset) or next(reversed(imports.values()), {})
