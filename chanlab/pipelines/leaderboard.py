"""The models of a scenario side by side."""

from collections.abc import Sequence

from chanlab.platform.cards import Model, best_of_each_family, comparable


def leaderboard(models: Sequence[Model], everything: bool = False) -> list[Model]:
    """Each family's best on validation data, and the champion, ordered by test score."""
    shown = comparable(models)
    if not everything:
        best = best_of_each_family(shown)
        shown = [model for model in shown if model.champion or model in best]
    return sorted(shown, key=lambda model: model.nmse_db)
