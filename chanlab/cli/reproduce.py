"""chanlab reproduce"""

import math
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

import typer

from chanlab.cli.options import duration
from chanlab.cli.output import AsJson, messages, print_json, print_table, progress_bar

if TYPE_CHECKING:
    from chanlab.pipelines.reproduce import ReproduceOptions, Reproduction
    from chanlab.pipelines.reproduce.claims import Claim
    from chanlab.pipelines.reproduce.cost import Cost

_DEFAULT_TIME = "25m"
_TIME_UNITS_S = {"days": 86_400, "hours": 3600, "minutes": 60}
_SMALLEST_DECIMAL = 0.005  # a smaller figure would print as 0.00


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
    ] = _DEFAULT_TIME,  # type: ignore[assignment]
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
    paper_scale: Annotated[
        bool, typer.Option("--paper", help="The paper's own sizes, batch and amount of data.")
    ] = False,
    estimate: Annotated[
        bool, typer.Option("--estimate", help="Only measure and print what it would cost.")
    ] = False,
    steps: Annotated[
        int | None, typer.Option(min=1, help="Train every network for so many steps.")
    ] = None,
    parallel: Annotated[int, typer.Option(min=1, help="Models fitted at a time.")] = 1,
    cpus: Annotated[int, typer.Option(min=1, help="For each, and as many threads.")] = 1,
    gpus: Annotated[float, typer.Option(min=0, max=1, help="For each: 1, or a share of one.")] = 0,
    fresh: Annotated[
        bool, typer.Option("--fresh", help="Start anew, even if this command was cut short.")
    ] = False,
) -> None:
    """Run a paper's comparisons, and say which of its claims held."""
    if not link and (blocks, users) != (None, None):
        raise typer.BadParameter("--blocks and --users belong to the coded link: add --link")
    if link and (estimate or steps or parallel > 1):
        raise typer.BadParameter("a link fits nothing: leave out --estimate, --steps, --parallel")
    if paper_scale and seconds != duration(_DEFAULT_TIME):
        raise typer.BadParameter("--paper trains by steps: leave out --time, or give --steps")
    from chanlab.pipelines.reproduce import ReproduceOptions

    options = ReproduceOptions(paper_scale, steps, parallel, cpus, gpus, fresh)
    if estimate:
        _show_cost(_cost(paper, seconds, options), as_json)
        return
    try:
        result = _link(paper, blocks, users, options) if link else _run(paper, seconds, options)
    except KeyboardInterrupt:
        messages.print("Interrupted. The same command goes on where this one stopped.")
        raise
    if as_json:
        print_json(result.as_json())
    else:
        _show(result)
    took = f"Took {result.seconds:.0f} s"
    if not (link or paper_scale or steps):
        took += f" for a budget of {result.budget_seconds:.0f} s"
    where = f"experiment 'reproduce', run {result.run_id}"
    messages.print(f"{took}. The figures are in MLflow: {where}.")


def _cost(paper: str, seconds: float, options: "ReproduceOptions") -> "Cost":
    from chanlab.pipelines.reproduce import estimate_cost
    from chanlab.platform.workspace import Workspace

    with progress_bar() as on_progress:
        return estimate_cost(Workspace(), paper, seconds, on_progress, options)


def _run(paper: str, seconds: float, options: "ReproduceOptions") -> "Reproduction":
    from chanlab.pipelines import reproduce as pipeline
    from chanlab.platform.workspace import Workspace

    if options.paper_scale:
        messages.print(_cost_summary(_cost(paper, seconds, options)))
        messages.print("Starting now. Ctrl-C stops it, and --estimate shows the parts of the cost.")
    with progress_bar() as on_progress:
        return pipeline.reproduce(Workspace(), paper, seconds, on_progress, options, messages.print)


def _link(
    paper: str, blocks: int | None, users: int | None, options: "ReproduceOptions"
) -> "Reproduction":
    from chanlab.pipelines.reproduce.links.driver import reproduce_link
    from chanlab.platform.workspace import Workspace

    with progress_bar() as on_progress:
        return reproduce_link(Workspace(), paper, blocks, users, on_progress, options)


def _show_cost(cost: "Cost", as_json: bool) -> None:
    if as_json:
        print_json(asdict(cost) | {"seconds": cost.seconds})
        return
    rows = [[item.what, f"{item.count:,} {item.unit}", _time(item.seconds)] for item in cost.items]
    print_table(["work", "amount", "time"], rows)
    print(_cost_summary(cost))


def _cost_summary(cost: "Cost") -> str:
    return (
        f"Estimated cost: {_time(cost.seconds)} on one worker, and {cost.dataset_bytes / 1e9:.1f} "
        "GB of datasets. Validation and judging come on top."
    )


def _time(seconds: float) -> str:
    for unit, length in _TIME_UNITS_S.items():
        if seconds >= 2 * length:
            return f"{seconds / length:,.1f} {unit}"
    return f"{seconds:.0f} seconds"


def _show(result: "Reproduction") -> None:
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
        ["claim", "paper", "ours (95%)", "needs", "verdict"],
        ([c.statement, c.paper, _ours(c), _needs(c), c.verdict] for c in findings.claims),
        result.title,
    )


def _text(cell: str | float | None) -> str | None:
    if isinstance(cell, float):
        return f"{cell:.1e}" if 0 < abs(cell) < _SMALLEST_DECIMAL else f"{cell:.2f}"
    if isinstance(cell, int):
        return f"{cell:,}"
    return cell


def _ours(claim: "Claim") -> str:
    figure = "none" if math.isnan(claim.ours) else _text(claim.ours)
    text = f"{figure} {claim.unit}".rstrip()
    if claim.interval is None:
        return text
    low, high = (f"{end:.2f}" if math.isfinite(end) else "open" for end in claim.interval)
    return f"{text} ({low} to {high})"


def _needs(claim: "Claim") -> str:
    if claim.at_least is None:
        return f"at most {claim.at_most:g}"
    if claim.at_most is None:
        return f"at least {claim.at_least:g}"
    return f"{claim.at_least:g} to {claim.at_most:g}"
