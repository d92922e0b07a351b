"""chanlab evaluate."""

from typing import Annotated

import typer

from chanlab.cli.options import ScenarioName, scenario_name
from chanlab.cli.output import AsJson, messages, print_json, print_table, progress_bar


def evaluate(
    scenario: ScenarioName,
    on: Annotated[
        str,
        typer.Option(metavar="NAME[@VERSION]", help="A dataset, a preset or a scenario file."),
    ],
    every_version: Annotated[
        bool, typer.Option("--all", help="Every registered version, not only each family's best.")
    ] = False,
    all_splits: Annotated[
        bool, typer.Option("--all-splits", help="Score all of the data, not only the test split.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Score a scenario's models on other data, with or without true channels."""
    from chanlab.pipelines import leaderboard as board
    from chanlab.pipelines.evaluate import evaluate as score
    from chanlab.platform.workspace import Workspace

    with progress_bar() as on_progress:
        results = score(
            Workspace(),
            scenario_name(scenario),
            on,
            every_version=every_version,
            all_splits=all_splits,
            on_progress=on_progress,
            say=messages.print,
        )
    if as_json:
        print_json([result.summary() for result in results])
        return
    rows = []
    for result in results:
        model = result.model
        against = result.against_champion_db
        rows.append(
            (
                f"{model.family} *" if model.champion else model.family,
                model.version,
                board.score_cell(model),
                board.interval_cell(model),
                "{:+.1f} to {:+.1f}".format(*against) if against else None,
                f"{model.latency_ms:.3f}",
            )
        )
    first = results[0].model
    columns = ["family", "version", board.score_heading(first), "95%", "against *", "ms/slot"]
    split = "all" if all_splits else "test"
    title = f"{first.scenario} on {first.dataset}: {split} data, dB; * is the champion"
    print_table(columns, rows, title)
    for note in board.blind_notes([result.model for result in results]):
        print(note)
