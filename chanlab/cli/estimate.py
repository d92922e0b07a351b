"""chanlab estimate."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from chanlab.cli.models import open_registry
from chanlab.cli.options import FamilyOption, ScenarioName, VersionOption, positive, scenario_name
from chanlab.cli.output import AsJson, print_json


def estimate(
    scenario: ScenarioName,
    file: Annotated[
        Path,
        typer.Argument(
            help="A .npy or .mat file of [batch, slot, antenna, pilot_symbol, pilot_subcarrier]."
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
    slots: Annotated[Literal["all", "last"], typer.Option(help="Which to write.")] = "all",
    family: FamilyOption = None,
    version: VersionOption = None,
    as_json: AsJson = False,
) -> None:
    """Run the champion on a file."""
    from chanlab.pipelines import estimate_file
    from chanlab.pipelines.estimate import Received, parse_dmrs, run_estimator
    from chanlab.platform.cards import Wanted

    estimate_file.check_target(file, out)
    received = Received(estimate_file.read_values(file, var), noise_var, scs_khz, parse_dmrs(dmrs))
    registry = open_registry()
    model = Wanted(family, version).choose(registry.swept_models(scenario_name(scenario)))
    estimator = registry.load(model)
    result = run_estimator(estimator, received.observation(estimator.scenario), slots == "last")
    estimate_file.write_estimate(out, result)
    shape = result.channel.shape
    if as_json:
        print_json({"out": str(out), "shape": shape, "model": model.model_dump()})
    else:
        print(f"Wrote {out}, of shape {shape}, with version {model.version} ({model.family}).")
