"""MLflow's registry as the one record of what is best: a registered model per scenario."""

import json
import time
from collections.abc import Iterable
from functools import partial
from typing import Any

from chanlab.errors import NotFoundError, suggest
from chanlab.estimators.base import AnyEstimator
from chanlab.platform.cards import Card, Model, Wanted
from chanlab.platform.files import FOLDER_NAME, Files, unpack_estimator
from chanlab.platform.tracking import Tracker, all_pages
from chanlab.platform.workspace import Workspace
from chanlab.radio.spec import check_name

CHAMPION = "champion"
# Tags of a version.
_CARD, _PROMOTION, _WITHDRAWN = "chanlab.card", "chanlab.promotion", "chanlab.withdrawn"
# A tag of the registered model: the earlier champions' versions, oldest first.
_HISTORY = "chanlab.earlier_champions"
_HISTORY_LENGTH = 200
_TIMED_AT = "chanlab.timed_at"  # also of the registered model


class Registry:
    def __init__(self, workspace: Workspace) -> None:
        self.tracker = Tracker(workspace)
        self._client = self.tracker.client

    def stamps(self) -> dict[str, object]:
        """For each scenario with models, a value that changes whenever they do."""
        return {
            entry.name: (entry.last_updated_timestamp, entry.aliases, entry.tags)
            for entry in all_pages(self._client.search_registered_models)
            if _HISTORY in entry.tags
        }

    def models(self, scenario: str) -> list[Model]:
        """Every version, oldest first; none if the scenario was never swept."""
        name = check_name(scenario)
        entry = self._entry(name)
        champion = str(entry.aliases.get(CHAMPION)) if entry else None
        found = all_pages(partial(self._client.search_model_versions, f"name = '{name}'"))
        models = [
            Model(
                **json.loads(version.tags[_CARD]),
                scenario=name,
                version=version.version,
                champion=str(version.version) == champion,
                promotion=version.tags.get(_PROMOTION),
                withdrawn=version.tags.get(_WITHDRAWN) == "true",
            )
            for version in found
            if _CARD in version.tags
        ]
        return sorted(models, key=lambda model: model.version)

    def swept_models(self, scenario: str) -> list[Model]:
        """As `models`, but a scenario without any is an error."""
        if models := self.models(scenario):
            return models
        raise not_swept(scenario, self.stamps())

    def champion(self, scenario: str) -> Model:
        return Wanted().choose(self.swept_models(scenario))

    def files(self, model: Model) -> Files:
        source = self._client.get_model_version(model.scenario, str(model.version)).source
        return self.tracker.download(f"{source}/data/{FOLDER_NAME}")

    def load(self, model: Model) -> AnyEstimator:
        return unpack_estimator(self.files(model))

    def register(self, scenario: str, card: Card, files: Files) -> Model:
        """Add a version. It appears whole or not at all: its files are stored first."""
        model_id, location = self.tracker.log_model(card.run_id, card.family, files)
        if not self._entry(scenario):
            self._client.create_registered_model(
                scenario, {_HISTORY: "[]"}, f"Channel estimators for the scenario {scenario}"
            )
        tags = {
            _CARD: card.model_dump_json(),
            # For reading in the UI.
            "family": card.family,
            "nmse_db": f"{card.nmse_db:.2f}",
            "latency_ms": f"{card.latency_ms:.3g}",
            "dataset": card.dataset,
        }
        created = self._client.create_model_version(
            scenario, location, card.run_id, tags, model_id=model_id
        )
        return Model(**card.model_dump(), scenario=scenario, version=int(created.version))

    def update_latency(self, model: Model) -> None:
        """Store the latency that a registered version had when it was timed again."""
        card = model.model_dump_json(include=set(Card.model_fields))
        tag = partial(self._client.set_model_version_tag, model.scenario, str(model.version))
        tag(_CARD, card)
        tag("latency_ms", f"{model.latency_ms:.3g}")
        # A change here tells servers to read the versions again.
        self._client.set_registered_model_tag(model.scenario, _TIMED_AT, str(time.time()))

    def promote(self, model: Model, reason: str, *, by_hand: bool = False) -> Model:
        history, current = self._champions(model.scenario)
        if current is not None and current != model.version:
            history.append(current)
        return self._crown(
            model.scenario, model.version, reason, history, current if by_hand else None
        )

    def rollback(self, scenario: str) -> Model:
        """Bring back the champion before this one."""
        models = self.swept_models(scenario)
        history, current = self._champions(models[0].scenario)
        # Versions may have been deleted in the UI since.
        history = [old for old in history if old in {model.version for model in models} - {current}]
        if not history:
            raise NotFoundError(f"{scenario} has no earlier champion to roll back to")
        reason = f"rolled back by hand from version {current}"
        return self._crown(models[0].scenario, history[-1], reason, history[:-1], current)

    def _crown(
        self, scenario: str, version: int, reason: str, history: list[int], withdraw: int | None
    ) -> Model:
        tag = partial(self._client.set_model_version_tag, scenario)
        tag(str(version), _PROMOTION, reason)
        tag(str(version), _WITHDRAWN, "false")
        self._client.set_registered_model_alias(scenario, CHAMPION, str(version))
        if withdraw not in (None, version):
            tag(str(withdraw), _WITHDRAWN, "true")
        # Last, since a change here is what tells servers to read the versions again.
        self._client.set_registered_model_tag(
            scenario, _HISTORY, json.dumps(history[-_HISTORY_LENGTH:])
        )
        return self.champion(scenario)

    def _champions(self, scenario: str) -> tuple[list[int], int | None]:
        entry = self._entry(scenario)
        current = entry.aliases.get(CHAMPION)
        return json.loads(entry.tags.get(_HISTORY, "[]")), None if current is None else int(current)

    def _entry(self, scenario: str) -> Any:
        return next(iter(self._client.search_registered_models(f"name = '{scenario}'")), None)


def not_swept(scenario: str, swept: Iterable[str]) -> NotFoundError:
    return NotFoundError(
        f"the scenario {scenario!r} has no models: run `chanlab sweep` on it, or take one that "
        f"has ({suggest(scenario, swept)})"
    )
