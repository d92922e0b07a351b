"""chanlab link."""

from collections.abc import Sequence
from fractions import Fraction
from typing import TYPE_CHECKING, Annotated

import typer

from chanlab.cli.options import ScenarioName
from chanlab.cli.output import AsJson, messages, print_json, print_table, progress_bar

if TYPE_CHECKING:
    from chanlab.pipelines.link import LinkPoint


def _rate(text: str) -> float:
    try:
        return float(Fraction(text) if "/" in text else text)
    except (ValueError, ArithmeticError):
        raise typer.BadParameter(f"{text!r} is not a rate such as 0.5 or 490/1024") from None


def _decibels(text: str) -> tuple[float, ...]:
    try:
        return tuple(sorted({float(part) for part in text.split(",") if part.strip()}))
    except ValueError:
        raise typer.BadParameter(
            f"{text!r} is not a list of decibels such as 0,5,10", param_hint="--snr-db"
        ) from None


def link(
    scenario: ScenarioName,
    families: Annotated[
        str, typer.Option(metavar="A,B", help="Beside ls and perfect. [default: all registered]")
    ] = "",
    qam: Annotated[int, typer.Option(help="4, 16, 64 or 256.")] = 16,
    code_rate: Annotated[
        float, typer.Option(parser=_rate, metavar="RATE", help="Of the LDPC code; 1 is uncoded.")
    ] = "490/1024",  # type: ignore[assignment]
    snr_db: Annotated[
        str, typer.Option(metavar="0,5,10", help="[default: upward until BLER is below 10%]")
    ] = "",
    blocks: Annotated[
        int | None, typer.Option(help="The most at one SNR. [default: 100 to 400, by their size]")
    ] = None,
    errors: Annotated[
        int | None,
        typer.Option(help="Wrong blocks that end an SNR. [default: a tenth of --blocks]"),
    ] = None,
    profile: Annotated[str | None, typer.Option(help="Only this profile, such as TDL-A.")] = None,
    delay_spread_ns: Annotated[float | None, typer.Option(help="Only this delay spread.")] = None,
    doppler_hz: Annotated[float | None, typer.Option(help="Only this Doppler shift.")] = None,
    known_noise: Annotated[
        bool, typer.Option("--known-noise", help="Tell the estimators the noise variance.")
    ] = False,
    seed: Annotated[int, typer.Option(help="Of channels, bits and noise.")] = 0,
    as_json: AsJson = False,
) -> None:
    """Compare each family's best model, ls and perfect knowledge on a coded link.

    All see the same bits, channels and noise, and no model was trained on those channels.
    If fir is among the models, each one's gain over it is given too.
    """
    grid = _decibels(snr_db)
    from chanlab.pipelines import link as pipeline
    from chanlab.platform.workspace import Workspace

    options = pipeline.LinkOptions(
        families=tuple(name.strip() for name in families.split(",") if name.strip()),
        qam=qam,
        code_rate=code_rate,
        snr_db=grid,
        blocks=blocks,
        errors=errors,
        known_noise=known_noise,
        profile=profile,
        delay_spread_ns=delay_spread_ns,
        doppler_hz=doppler_hz,
        seed=seed,
    )
    with progress_bar() as on_progress:
        points = pipeline.link(Workspace(), scenario, options, on_progress, messages.print)
    if as_json:
        print_json([point.model_dump() for point in points])
    else:
        _print(points)


def _print(points: Sequence["LinkPoint"]) -> None:
    from chanlab.pipelines.link.records import BASELINE

    rows = [
        (
            point.estimator,
            f"{point.snr_db:g}",
            f"{point.ber:.2e}",
            _with_interval(point.bler, point.bler_interval, ".3f"),
            f"{point.block_errors} of {point.blocks}",
        )
        for point in points
    ]
    print_table(["estimator", "SNR, dB", "BER", "BLER (95%)", "wrong"], rows, points[0].setup)
    ranked = sorted(
        {point.estimator: point for point in points}.values(),
        key=lambda point: (point.snr_at_10pct_bler_db is None, point.snr_at_10pct_bler_db),
    )
    columns = ["estimator", "version", "SNR (95%)", "behind perfect (95%)"]
    summary = [
        [
            point.estimator,
            point.version,
            _with_interval(point.snr_at_10pct_bler_db, point.snr_at_10pct_bler_interval_db),
            _with_interval(point.gap_to_perfect_db, point.gap_to_perfect_interval_db),
        ]
        for point in ranked
    ]
    if any(point.estimator == BASELINE for point in ranked):
        columns.append(f"gain over {BASELINE} (95%)")
        for row, point in zip(summary, ranked, strict=True):
            row.append(_with_interval(point.gain_over_fir_db, point.gain_over_fir_interval_db))
    print_table(columns, summary, "At 10% BLER, dB; - if the curve does not cross it")


def _with_interval(
    value: float | None, interval: tuple[float, float] | None, form: str = ".2f"
) -> str | None:
    if value is None:
        return None
    ends = f"{interval[0]:{form}} to {interval[1]:{form}}" if interval else "open"
    return f"{value:{form}} ({ends})"
