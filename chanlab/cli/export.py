"""chanlab export."""

from pathlib import Path
from typing import Annotated

import typer

from chanlab.cli.models import open_registry
from chanlab.cli.options import FamilyOption, ScenarioName, VersionOption, positive, scenario_name
from chanlab.cli.output import AsJson, print_json


def export(
    scenario: ScenarioName,
    out: Annotated[
        Path, typer.Option(help="A .onnx file; .c for delaynet and fir; .mat for ls and lmmse.")
    ],
    slots: Annotated[
        int | None, typer.Option(help="Of the ONNX graph; by default the scenario's.")
    ] = None,
    rb: Annotated[int | None, typer.Option(help="By default the scenario's whole band.")] = None,
    scs_khz: Annotated[
        float | None,
        typer.Option(parser=positive, metavar="KHZ", help="By default the scenario's lowest."),
    ] = None,
    family: FamilyOption = None,
    version: VersionOption = None,
    as_json: AsJson = False,
) -> None:
    """Write the champion as C or ONNX, or a linear filter for MATLAB."""
    from chanlab.pipelines.export.pipeline import check_target, export_estimator
    from chanlab.platform.cards import Wanted

    check_target(out)
    registry = open_registry()
    model = Wanted(family, version).choose(registry.swept_models(scenario_name(scenario)))
    origin = model.model_dump(include={"version", "run_id", "dataset_digest"})
    done = export_estimator(
        registry.load(model), out, slots=slots, rb=rb, scs_khz=scs_khz, origin=origin
    )
    if as_json:
        print_json({"out": str(out), **vars(done), "model": model.model_dump()})
        return
    wrote = f"Wrote version {model.version} ({model.family}) to {out}"
    matches = f"It matches the original to {done.difference:.1e}."
    if done.header:
        print(
            f"{wrote} and {done.header}, for any allocation within the header's limits. {matches}"
        )
        return
    grid = f"{done.subcarriers} subcarriers at {done.scs_khz:g} kHz"
    if done.slots == 1:
        grid = f"1 slot of {grid}"
    elif done.slots:
        grid = f"{done.slots} slots of {grid}"
    print(f"{wrote}, for {grid}. {matches}")
    if done.stages_left_out:
        left_out = " and ".join(done.stages_left_out)
        print(f"It holds the linear filter without {left_out}, which .onnx includes.")
