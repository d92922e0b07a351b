"""chanlab reproduce"""

from typing import TYPE_CHECKING, Annotated

import typer

from chanlab.cli.options import duration
from chanlab.cli.output import AsJson, messages, print_json, print_table, progress_bar

if TYPE_CHECKING:
    from chanlab.pipelines.reproduce.results import Claim, Reproduction


def reproduce(
    paper: Annotated[str, typer.Argument(metavar="PAPER", help="graphnet, reflex, pfm or otfs.")],
    seconds: Annotated[
        float,
        typer.Option(
            "--time",
            parser=duration,
            metavar="25m",
            help="For fitting and scoring; simulating the data comes on top.",
        ),
    ] = "25m",  # type: ignore[assignment]
    link: Annotated[
        bool,
        typer.Option(
            "--link", help="Run the paper's coded link on its last reproduction's models."
        ),
    ] = False,
    blocks: Annotated[
        int | None, typer.Option(help="With --link: the most at one SNR. [default: 100 to 400]")
    ] = None,
    users: Annotated[
        int | None, typer.Option(help="With --link: PUSCH users, for reflex. [default: 12]")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Run a paper's comparisons within a time budget, and say which of its claims held."""
    if not link and (blocks, users) != (None, None):
        raise typer.BadParameter("--blocks and --users belong to the coded link: add --link")
    from chanlab.pipelines import reproduce as pipeline
    from chanlab.platform.workspace import Workspace

    with progress_bar() as on_progress:
        if link:
            from chanlab.pipelines.reproduce.links.driver import reproduce_link

            result = reproduce_link(Workspace(), paper, blocks, users, on_progress)
        else:
            result = pipeline.reproduce(Workspace(), paper, seconds, on_progress)
    if as_json:
        print_json(result.as_json())
    else:
        _print(result)
    budget = "" if link else f" for a budget of {result.budget_seconds:.0f} s"
    messages.print(
        f"Took {result.seconds:.0f} s{budget}. "
        f"The figures are in MLflow: experiment 'reproduce', run {result.run_id}."
    )


def _print(result: "Reproduction") -> None:
    findings = result.findings
    for table in [*(curves.as_table() for curves in findings.curves), *findings.tables]:
        rows = ([_text(cell) for cell in row] for row in table.rows)
        print_table(table.columns, rows, table.title)
    print_table(
        ["model", "parameters", "seconds", "steps"],
        ([f.label, _text(f.parameters), f"{f.seconds:.0f}", _text(f.steps)] for f in result.fits),
        "Sizes and training",
    )
    print_table(
        ["claim", "paper", "ours (95%)", "needs", "held"],
        (
            [c.statement, c.paper, _ours(c), _needs(c), "yes" if c.held else "no"]
            for c in findings.claims
        ),
        result.title,
    )


def _text(cell: str | float | None) -> str | None:
    if isinstance(cell, float):
        return f"{cell:.1e}" if 0 < abs(cell) < 0.005 else f"{cell:.2f}"
    return f"{cell:,}" if isinstance(cell, int) else cell


def _ours(claim: "Claim") -> str:
    figure = f"{_text(claim.ours)} {claim.unit}".rstrip()
    return figure + (" ({:.2f} to {:.2f})".format(*claim.interval) if claim.interval else "")


def _needs(claim: "Claim") -> str:
    if claim.at_least is None:
        return f"at most {claim.at_most:g}"
    if claim.at_most is None:
        return f"at least {claim.at_least:g}"
    return f"{claim.at_least:g} to {claim.at_most:g}"
