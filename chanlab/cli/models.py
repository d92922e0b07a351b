"""chanlab leaderboard, promote and rollback."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated

import typer

from chanlab.cli.options import ScenarioName, scenario_name
from chanlab.cli.output import AsJson, print_json, print_table

if TYPE_CHECKING:
    from chanlab.platform.cards import Model
    from chanlab.platform.registry import Registry


def leaderboard(
    scenario: ScenarioName,
    everything: Annotated[
        bool, typer.Option("--all", help="Every registered version, not only each family's best.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Show each family's best model, with its test score and cost."""
    show_leaderboard(open_registry().swept_models(scenario_name(scenario)), as_json, everything)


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
    from chanlab.pipelines.leaderboard import leaderboard as rank

    ranked = rank(models, everything)
    if as_json:
        print_json([model.model_dump() for model in ranked])
        return
    gap = f"to {ranked[0].limit_kind or 'limit'}"
    rows = [
        (
            model.family + (" *" if model.champion else ""),
            model.version,
            f"{model.nmse_db:.2f}",
            "{:.1f} to {:.1f}".format(*model.nmse_interval_db),
            None if model.gap_to_limit_db is None else f"{model.gap_to_limit_db:.2f}",
            f"{model.latency_ms:.3f}",
            f"{model.parameters:,}",
        )
        for model in ranked
    ]
    columns = ["family", "version", "NMSE", "95%", gap, "ms/slot", "parameters"]
    print_table(columns, rows, f"{ranked[0].dataset}: test data, dB; * is the champion")
    for model in ranked:
        if model.champion:
            _show_champion(model, as_json=False)


def _show_champion(model: "Model", as_json: bool) -> None:
    if as_json:
        print_json(model.model_dump())
    else:
        print(f"Champion: version {model.version} ({model.family}), {model.promotion}")
