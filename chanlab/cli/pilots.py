"""`chanlab pilots`: pilot design for block waveforms."""

from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from chanlab.cli.options import ScenarioName
from chanlab.cli.output import AsJson, print_json, print_table
from chanlab.errors import InputError

if TYPE_CHECKING:
    from chanlab.radio.block import BlockScenario
    from chanlab.radio.block.design import Prediction, Verdict

app = typer.Typer(help="Judge the pilots of a block waveform.", no_args_is_help=True)


@app.command()
def check(
    scenario: ScenarioName,
    basis: Annotated[
        Literal["exponential", "slepian", "polynomial"],
        typer.Option(help="What each tap is expanded in."),
    ] = "exponential",
    order: Annotated[
        int | None, typer.Option(help="Functions a tap; else enough for the highest speed.")
    ] = None,
    oversampling: Annotated[
        float | None, typer.Option(help="Functions a Doppler bin; else 2, or 1 if 2 fails.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Say whether the channel can be estimated from the pilots alone, and how well.

    The exit status is 1 if it cannot.
    """
    from chanlab.radio.block.design import default_basis, judge, predict

    spec = _block_scenario(scenario)
    chosen = default_basis(spec, oversampling)
    chosen = replace(chosen, kind=basis, order=chosen.order if order is None else order)
    verdict = judge(spec.layout(), chosen)
    predictions = [predict(spec, chosen, hz) for hz in sorted(set(spec.channel.doppler_range_hz))]
    if as_json:
        nmse = {"snr_db": spec.snr_db, "predicted_nmse_db": [asdict(p) for p in predictions]}
        print_json({"scenario": spec.name, **asdict(verdict), **nmse})
    else:
        _print(spec, verdict, predictions)
    if verdict.problem:
        raise InputError(f"{spec.name}: {verdict.problem}")


def _block_scenario(reference: str) -> "BlockScenario":
    from chanlab.radio.block import BlockScenario
    from chanlab.radio.scenario_file import is_path, load_scenario, preset_names

    if is_path(reference) or reference.lower() in preset_names():
        scenario = load_scenario(reference)
    else:
        from chanlab.pipelines.generate import resolve
        from chanlab.platform.datasets import DatasetVersion
        from chanlab.platform.workspace import Workspace

        found = resolve(Workspace(), reference)
        scenario = found.scenario if isinstance(found, DatasetVersion) else found
    if not isinstance(scenario, BlockScenario):
        raise InputError(
            f"{scenario.name} is a grid of resource elements, whose pilots no payload reaches; "
            "the check is for scenarios with `waveform: block`, such as otfs-128x16"
        )
    return scenario


def _print(spec: "BlockScenario", verdict: "Verdict", predictions: list["Prediction"]) -> None:
    facts = {
        "orthogonal to every payload": "yes" if verdict.orthogonal else "no",
        "pilots leak into each other": "yes" if verdict.pilots_leak else "no",
        "channel identifiable": "yes" if verdict.identifiable else "no",
        "overhead": f"{verdict.overhead:.1%}",
        "smallest guard": verdict.smallest_guard or "none works",
    }
    print(f"{spec.name}: {spec.grid.modulation}, {spec.layout().taps} taps in {verdict.basis}")
    for name, value in facts.items():
        print(f"  {name:<29}{value}")
    print()
    print_table(
        ["Doppler, Hz", "solver", *(f"{snr:g} dB" for snr in spec.snr_db)],
        (
            [f"{each.doppler_hz:.0f}", solver, *(f"{value:.2f}" for value in line)]
            for each in predictions
            for solver, line in (
                ("ls", each.ls),
                ("mmse", each.mmse),
                ("any basis", each.any_basis),
            )
            if line
        ),
        "Predicted NMSE in dB, by SNR",
    )
