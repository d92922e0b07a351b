"""What a reproduction finds: tables, curves, and which of the paper's claims held."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, Self

from chanlab.estimators.space import Value
from chanlab.radio.measures import Errors

FORMAT = 1


@dataclass(frozen=True)
class Table:
    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[str | int | float | None]]


@dataclass(frozen=True)
class Curves:
    """Lines over one axis: printed as a table, and plotted for MLflow."""

    title: str
    x_label: str
    x: Sequence[float]
    lines: Mapping[str, Sequence[float]]
    y_label: str = "NMSE, dB"
    logarithmic: bool = False  # for rates, which span decades

    @classmethod
    def by_snr(cls, title: str, errors: Mapping[str, Errors]) -> Self:
        lines = {label: each.by_snr_db.tolist() for label, each in errors.items()}
        return cls(title, "SNR, dB", next(iter(errors.values())).snr_db, lines)

    def as_table(self) -> Table:
        columns = [self.x_label, *(f"{x:g}" for x in self.x)]
        rows: list[list[str | float]] = [
            [label, *(f"{y:.1e}" if self.logarithmic else y for y in line)]
            for label, line in self.lines.items()
        ]
        return Table(f"{self.title} ({self.y_label})", columns, rows)


@dataclass(frozen=True)
class Claim:
    """A statement holds if our figure lies within the bounds, which are set before the run."""

    statement: str
    paper: str  # the paper's own figure or words
    ours: float
    unit: str = "dB"
    at_least: float | None = None
    at_most: float | None = None
    interval: tuple[float, float] | None = None  # 95%, over test trajectories

    @classmethod
    def gain(
        cls,
        statement: str,
        paper: str,
        better: Errors,
        worse: Errors,
        *,
        at_least: float | None = 0.0,
        at_most: float | None = None,
    ) -> Self:
        """By how many dB the one score beats the other, on the same trajectories and noise."""
        ours = worse.nmse_db - better.nmse_db
        return cls(statement, paper, ours, "dB", at_least, at_most, worse.difference_db(better))

    def __post_init__(self) -> None:
        if self.at_least is None and self.at_most is None:
            raise ValueError(f"{self.statement!r} could never fail: give at_least or at_most")

    @property
    def held(self) -> bool:
        high_enough = self.at_least is None or self.ours >= self.at_least
        return bool(high_enough and (self.at_most is None or self.ours <= self.at_most))


@dataclass(frozen=True)
class Findings:
    claims: Sequence[Claim]
    curves: Sequence[Curves] = ()
    tables: Sequence[Table] = ()
    pictures: Mapping[str, bytes] = field(default_factory=dict)  # PNG files by name


@dataclass(frozen=True)
class Fit:
    """What one model was, and what it was given."""

    label: str
    family: str
    settings: Mapping[str, Value]
    parameters: int
    seconds: float
    steps: int | None  # None where the fit is not iterative


@dataclass(frozen=True)
class Reproduction:
    paper: str
    title: str
    run_id: str
    budget_seconds: float
    seconds: float  # fitting and scoring; simulation comes on top
    datasets: Mapping[str, str]  # the digest of each NAME@VERSION
    fits: Sequence[Fit]
    findings: Findings

    def as_json(self) -> dict[str, Any]:
        fields = asdict(self)
        findings = fields.pop("findings")
        findings["pictures"] = list(self.findings.pictures)
        for claim, entry in zip(self.findings.claims, findings["claims"], strict=True):
            entry["held"] = claim.held
        return {"format": FORMAT, **fields, **findings}
