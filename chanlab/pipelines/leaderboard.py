"""The models of a scenario side by side."""

import csv
import io
from collections.abc import Sequence

from chanlab.platform.cards import Card, Model, best_of_each_family, comparable

_CSV_COLUMNS = (
    "family",
    "version",
    "champion",
    "nmse_db",
    "nmse_low_db",
    "nmse_high_db",
    "gap_to_limit_db",
    "latency_ms",
    "parameters",
    "dataset",
    "dataset_digest",
    "run_id",
    "description",
    "front_end",
    "gain_over_front_end_db",
    "latency_p99_ms",
    "scored_every",
    "score_kind",
    "resolved",
)
_BLIND_NOTE = (
    "These captures have no true channel, so the scores are blind. They cover the measured values "
    "alone: an error between them, or a distortion of the receiver that is smooth like a channel, "
    "does not show."
)
_UNRESOLVED_NOTE = (
    "A score with < is a bound: the data cannot tell so small an error from the noise. Paired "
    "differences still rank these models. More captures would resolve them."
)


def leaderboard(models: Sequence[Model], everything: bool = False) -> list[Model]:
    """Each family's best on validation data, and the champion, ordered by test score."""
    shown = comparable(models)
    if not everything:
        best = best_of_each_family(shown)
        shown = [model for model in shown if model.champion or model in best]
    return sorted(shown, key=lambda model: model.nmse_db)


def score_cell(card: Card) -> str:
    """The test score in dB, or its bound where the data cannot resolve it."""
    return f"{card.nmse_db:.2f}" if card.resolved else f"< {card.nmse_interval_db[1]:.1f}"


def interval_cell(card: Card, digits: int = 1) -> str:
    """The test score's 95% interval in dB."""
    low, high = card.nmse_interval_db
    return f"{low:.{digits}f} to {high:.{digits}f}" if card.resolved else "unresolved"


def score_heading(card: Card) -> str:
    return "blind NMSE" if card.score_kind == "blind" else "NMSE"


def blind_notes(cards: Sequence[Card]) -> list[str]:
    """What a reader of these scores has to know, if they are blind."""
    notes = []
    if any(card.score_kind == "blind" for card in cards):
        notes.append(_BLIND_NOTE)
    if not all(card.resolved for card in cards):
        notes.append(_UNRESOLVED_NOTE)
    return notes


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
    """A row for each model. `description` is the scenario's, and is repeated in each."""
    text = io.StringIO()
    writer = csv.DictWriter(text, _CSV_COLUMNS, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    writer.writeheader()
    for model in models:
        row = model.model_dump(include=set(_CSV_COLUMNS))
        row["nmse_low_db"], row["nmse_high_db"] = model.nmse_interval_db
        row["description"] = description
        writer.writerow({name: _never_a_formula(cell) for name, cell in row.items()})
    return text.getvalue()


def _never_a_formula(cell: object) -> object:
    """A spreadsheet runs text that starts like a formula, unless an apostrophe comes first."""
    is_formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if is_formula else cell
