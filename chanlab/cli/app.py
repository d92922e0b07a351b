"""The list of commands."""

from typing import Annotated

import typer

import chanlab
from chanlab.cli import (
    cleanup,
    data,
    demo,
    estimate,
    evaluate,
    export,
    link,
    listings,
    models,
    pilots,
    reproduce,
    serve,
    sweep,
    train,
)

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)


def _show_version(asked: bool) -> None:
    if asked:
        print(chanlab.__version__)
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Print the version.")
    ] = False,
) -> None:
    """Find, track and serve the best channel estimator for a scenario.

    Everything is kept in CHANLAB_HOME, by default ~/.chanlab.
    """


app.command()(demo.demo)
app.command()(serve.up)
app.command()(listings.scenarios)
app.command()(listings.families)
app.add_typer(data.app, name="data")
app.command()(sweep.sweep)
app.command()(train.train)
app.command()(models.leaderboard)
app.command()(evaluate.evaluate)
app.command()(models.report)
app.command()(models.promote)
app.command()(models.rollback)
app.command()(link.link)
app.command()(estimate.estimate)
app.command()(export.export)
app.command()(reproduce.reproduce)
app.add_typer(pilots.app, name="pilots")
app.command()(serve.serve)
app.command()(cleanup.gc)
