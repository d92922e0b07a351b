"""The models of a scenario side by side."""

import csv
import io
from collections.abc import Sequence

from chanlab.platform.cards import Model, best_of_each_family, comparable

_CSV_COLUMNS = (
    *("family", "version", "champion", "nmse_db", "nmse_low_db", "nmse_high_db", "gap_to_limit_db"),
    *("latency_ms", "parameters", "dataset", "dataset_digest", "run_id", "description"),
    *("front_end", "gain_over_front_end_db", "latency_p99_ms", "scored_every"),
)


def leaderboard(models: Sequence[Model], everything: bool = False) -> list[Model]:
    """Each family's best on validation data, and the champion, ordered by test score."""
    shown = comparable(models)
    if not everything:
        best = best_of_each_family(shown)
        shown = [model for model in shown if model.champion or model in best]
    return sorted(shown, key=lambda model: model.nmse_db)


def front_end_cell(model: Model) -> str | None:
    """The estimate that a network refines, and the decibels that it adds: "lmmse +0.42"."""
    if model.front_end is None or model.gain_over_front_end_db is None:
        return model.front_end
    return f"{model.front_end} {model.gain_over_front_end_db:+z.2f}"


def sample_notes(models: Sequence[Model]) -> list[str]:
    """A sentence for each model that was not scored on the whole split."""
    return [
        f"Version {model.version} ({model.family}) was scored on 1 in {model.scored_every} "
        "trajectories, since all would have taken too long."
        for model in models
        if model.scored_every > 1
    ]


def as_csv(models: Sequence[Model], description: str) -> str:
    rows = [
        model.model_dump(include=set(_CSV_COLUMNS))
        | dict(zip(("nmse_low_db", "nmse_high_db"), model.nmse_interval_db, strict=True))
        | {"description": description}
        for model in models
    ]
    text = io.StringIO()
    writer = csv.DictWriter(text, _CSV_COLUMNS, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    writer.writeheader()
    writer.writerows({name: _inert(cell) for name, cell in row.items()} for row in rows)
    return text.getvalue()


def _inert(cell: object) -> object:
    """A spreadsheet runs text that starts like a formula, unless an apostrophe comes first."""
    is_formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if is_formula else cell
