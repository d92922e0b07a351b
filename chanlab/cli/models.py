"""chanlab leaderboard, report, promote and rollback."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from chanlab.cli.options import ScenarioName, scenario_name
from chanlab.cli.output import AsJson, print_json, print_table
from chanlab.errors import InputError

if TYPE_CHECKING:
    from chanlab.platform.cards import Model
    from chanlab.platform.registry import Registry


def leaderboard(
    scenario: ScenarioName,
    everything: Annotated[
        bool, typer.Option("--all", help="Every registered version, not only each family's best.")
    ] = False,
    as_json: AsJson = False,
    as_csv: Annotated[bool, typer.Option("--csv", help="Print the result as CSV.")] = False,
) -> None:
    """Show each family's best model, with its test score and cost."""
    if as_json and as_csv:
        raise InputError("give --json or --csv, not both")
    registry = open_registry()
    models = registry.swept_models(scenario_name(scenario))
    if not as_csv:
        show_leaderboard(models, as_json, everything)
        return
    from chanlab.pipelines import leaderboard as board
    from chanlab.platform.datasets import Datasets

    ranked = board.leaderboard(models, everything)
    dataset = Datasets(registry.tracker.workspace).find(ranked[0].dataset)
    print(board.as_csv(ranked, dataset.scenario.description), end="")


def report(
    scenario: ScenarioName,
    out: Annotated[Path, typer.Option(metavar="FILE.html", dir_okay=False, help="Where to write.")],
) -> None:
    """Write a page of plots and tables that opens offline."""
    from chanlab.pipelines.report import report as render
    from chanlab.platform.files import replacing

    with replacing(out) as file:
        file.write(render(open_registry(), scenario_name(scenario)).encode())
    print(f"Wrote {out}")


def promote(
    scenario: ScenarioName,
    version: Annotated[int, typer.Argument(help="A version from `chanlab leaderboard --all`.")],
    reason: Annotated[str, typer.Option(help="Recorded with the version.")] = "",
    as_json: AsJson = False,
) -> None:
    """Make a registered version the champion."""
    from chanlab.platform.cards import Wanted

    registry = open_registry()
    model = Wanted(version=version).choose(registry.swept_models(scenario_name(scenario)))
    why = f"promoted by hand: {reason[:1000]}" if reason else "promoted by hand"
    _show_champion(registry.promote(model, why, by_hand=True), as_json)


def rollback(scenario: ScenarioName, as_json: AsJson = False) -> None:
    """Bring back the previous champion."""
    _show_champion(open_registry().rollback(scenario_name(scenario)), as_json)


def open_registry() -> "Registry":
    from chanlab.platform.registry import Registry
    from chanlab.platform.workspace import Workspace

    return Registry(Workspace())


def show_leaderboard(models: Sequence["Model"], as_json: bool, everything: bool = False) -> None:
    from chanlab.pipelines.leaderboard import front_end_cell, sample_notes
    from chanlab.pipelines.leaderboard import leaderboard as rank

    ranked = rank(models, everything)
    if as_json:
        print_json([model.model_dump() for model in ranked])
        return
    gap = f"to {ranked[0].limit_kind or 'limit'}"
    rows = [
        (
            model.family + (" *" if model.champion else " (withdrawn)" if model.withdrawn else ""),
            model.version,
            f"{model.nmse_db:.2f}",
            "{:.1f} to {:.1f}".format(*model.nmse_interval_db),
            None if model.gap_to_limit_db is None else f"{model.gap_to_limit_db:.2f}",
            f"{model.latency_ms:.3f}",
            f"{model.parameters:,}",
            front_end_cell(model),
        )
        for model in ranked
    ]
    columns = ["family", "version", "NMSE", "95%", gap, "ms/slot", "parameters", "gain over"]
    print_table(columns, rows, f"{ranked[0].dataset}: test data, dB; * is the champion")
    for note in sample_notes(ranked):
        print(note)
    if ranked[0].limit_kind == "reference":
        print("The reference is told each channel's statistics; here that is no strict limit.")
    for model in ranked:
        if model.champion:
            _show_champion(model, as_json=False)


def _show_champion(model: "Model", as_json: bool) -> None:
    if as_json:
        print_json(model.model_dump())
    else:
        print(f"Champion: version {model.version} ({model.family}), {model.promotion}")
