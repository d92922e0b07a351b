"""chanlab leaderboard, report, promote and rollback."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from chanlab.cli.options import ScenarioName, scenario_name
from chanlab.cli.output import AsJson, print_json, print_table
from chanlab.errors import InputError, NotFoundError

if TYPE_CHECKING:
    from chanlab.platform.cards import Model
    from chanlab.platform.registry import Registry

_LONGEST_REASON = 1000  # characters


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

    ranked = board.leaderboard(models, everything)
    try:
        description = registry.dataset_of(ranked[0]).scenario.description
    except NotFoundError:  # a colleague's data
        description = ""
    print(board.as_csv(ranked, description), end="")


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
    why = f"promoted by hand: {reason[:_LONGEST_REASON]}" if reason else "promoted by hand"
    _show_champion(registry.promote(model, why, by_hand=True), as_json)


def rollback(scenario: ScenarioName, as_json: AsJson = False) -> None:
    """Bring back the previous champion."""
    _show_champion(open_registry().rollback(scenario_name(scenario)), as_json)


def open_registry() -> "Registry":
    """The registry of the workspace that the environment names."""
    from chanlab.platform.registry import Registry
    from chanlab.platform.workspace import Workspace

    return Registry(Workspace())


def show_leaderboard(models: Sequence["Model"], as_json: bool, everything: bool = False) -> None:
    """Print each family's best and the champion, or with `everything` all comparable versions."""
    from chanlab.pipelines import leaderboard as board
    from chanlab.platform.cards import foreign_champion_note

    ranked = board.leaderboard(models, everything)
    if as_json:
        print_json([model.model_dump() for model in ranked])
        return
    gap = f"to {ranked[0].limit_kind or 'limit'}"
    rows = [
        (
            _family_cell(model),
            model.version,
            board.score_cell(model),
            board.interval_cell(model),
            None if model.gap_to_limit_db is None else f"{model.gap_to_limit_db:.2f}",
            f"{model.latency_ms:.3f}",
            f"{model.parameters:,}",
            board.front_end_cell(model),
        )
        for model in ranked
    ]
    score = board.score_heading(ranked[0])
    columns = ["family", "version", score, "95%", gap, "ms/slot", "parameters", "gain over"]
    print_table(columns, rows, f"{ranked[0].dataset}: test data, dB; * is the champion")
    for note in board.blind_notes(ranked) + board.sample_notes(ranked):
        print(note)
    if ranked[0].limit_kind == "reference":
        print("The reference is told each channel's statistics; here that is no strict limit.")
    champion = next((model for model in ranked if model.champion), None)
    if champion:
        _show_champion(champion, as_json=False)
    elif ranked[0].foreign_champion:
        print(f"No champion is served: {foreign_champion_note(ranked[0])}.")
    else:
        print("No version is the champion, so the best that is not withdrawn is served.")


def _family_cell(model: "Model") -> str:
    if model.champion:
        return f"{model.family} *"
    if model.withdrawn:
        return f"{model.family} (withdrawn)"
    return model.family


def _show_champion(model: "Model", as_json: bool) -> None:
    if as_json:
        print_json(model.model_dump())
    else:
        print(f"Champion: version {model.version} ({model.family}), {model.promotion}")
