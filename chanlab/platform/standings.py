"""A scenario's versions and its champion, as the tags and the alias in MLflow describe them."""

import json
from collections.abc import Mapping
from dataclasses import dataclass

from chanlab.platform.cards import Model
from chanlab.platform.decisions import Decisions

CHAMPION = "champion"  # the alias

# Tags of a version.
CARD_TAG = "chanlab.card"
PROMOTION_TAG = "chanlab.promotion"
WITHDRAWN_TAG = "chanlab.withdrawn"
# Tags of a registered model.
DECISIONS_TAG = "chanlab.decisions"
EARLIER_TAG = "chanlab.earlier_champions"  # also marks the registered model as chanlab's

_MOVED_IN_MLFLOW = "chosen by hand in MLflow"


@dataclass(frozen=True)
class Standings:
    """One reading of a scenario's registered model."""

    scenario: str
    models: list[Model]  # the versions that chanlab registered, oldest first
    decisions: Decisions  # with those that a user has made in MLflow since they were stored
    alias: int | None = None  # the version that has it, whoever registered that
    is_stored: bool = True  # whether MLflow has `decisions` as they are here
    tagged_withdrawn: frozenset[int] = frozenset()  # the versions whose tag says so

    @property
    def champion(self) -> Model | None:
        return next((model for model in self.models if model.champion), None)


def read_standings(
    scenario: str,
    aliases: Mapping[str, int | str],
    model_tags: Mapping[str, str],
    tags_by_version: Mapping[int, dict[str, str]],
) -> Standings:
    """From a registered model's aliases and tags, and the tags of each of its versions."""
    alias = int(aliases.get(CHAMPION, 0))
    models = [
        _as_stored(scenario, version, tags, champion=version == alias)
        for version, tags in sorted(tags_by_version.items())
        if CARD_TAG in tags
    ]
    champion = next((model for model in models if model.champion), None)
    if DECISIONS_TAG in model_tags:
        stored = Decisions.model_validate_json(model_tags[DECISIONS_TAG])
    else:
        stored = Decisions.of_first_release(models, json.loads(model_tags.get(EARLIER_TAG, "[]")))
    decisions = stored.own_latest(champion)
    moved_by_hand = not decisions.names(champion)
    if moved_by_hand:
        decisions = decisions.after_move(champion, models, by_hand=True)

    def as_it_stands(model: Model) -> Model:
        changes: dict[str, object] = {"withdrawn": model.fingerprint in decisions.withdrawn}
        if model.champion and moved_by_hand:
            changes["promotion"] = _MOVED_IN_MLFLOW
        if champion is None and alias in tags_by_version:
            changes["foreign_champion"] = alias
        return model.model_copy(update=changes)

    return Standings(
        scenario=scenario,
        models=[as_it_stands(model) for model in models],
        decisions=decisions,
        alias=alias if alias in tags_by_version else None,
        is_stored=DECISIONS_TAG in model_tags and decisions == stored,
        tagged_withdrawn=frozenset(model.version for model in models if model.withdrawn),
    )


def _as_stored(scenario: str, version: int, tags: dict[str, str], champion: bool) -> Model:
    return Model(
        **json.loads(tags[CARD_TAG]),
        scenario=scenario,
        version=version,
        champion=champion,
        promotion=tags.get(PROMOTION_TAG),
        withdrawn=tags.get(WITHDRAWN_TAG) == "true",
    )
