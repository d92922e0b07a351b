"""What a reproduction finds: tables, curves, and which of the paper's claims held."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, Self

from chanlab.estimators.space import Value
from chanlab.pipelines.reproduce.claims import Claim
from chanlab.radio.measures import Errors

# Of `reproduction.json`. In format 1, `held` went by the figure alone and not by its interval.
FORMAT = 2


@dataclass(frozen=True)
class Table:
    """Rows of cells under a title. A cell without a value is None."""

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
        """The NMSE of each label over the SNRs."""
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
class Findings:
    """What judging a paper gives."""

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
    latency_ms: float | None = None  # of one slot on one CPU thread, from a few calls
    run_id: str | None = None  # of the fit's own MLflow run


@dataclass(frozen=True)
class LearningCurve:
    """A network's checkpoints. Each loss is the mean over the steps since the one before."""

    steps: Sequence[int]
    train_loss: Sequence[float]
    validation_nmse_db: Sequence[float]


@dataclass(frozen=True)
class Reproduction:
    """The result of one `chanlab reproduce`."""

    paper: str
    title: str
    run_id: str
    budget_seconds: float
    seconds: float  # fitting and scoring; simulation comes on top
    datasets: Mapping[str, str]  # the digest of each NAME@VERSION
    fits: Sequence[Fit]
    findings: Findings
    paper_scale: bool = False

    def as_json(self) -> dict[str, Any]:
        """As `--json` prints it and `reproduction.json` stores it."""
        fields = asdict(self)
        findings = fields.pop("findings")
        findings["pictures"] = list(self.findings.pictures)
        findings["claims"] = [claim.as_json() for claim in self.findings.claims]
        return {"format": FORMAT, **fields, **findings}
