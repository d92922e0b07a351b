"""MLflow's registry as the one record of what is best: a registered model for each scenario."""

import json
import time
from collections.abc import Iterable, Sequence
from contextlib import suppress

from chanlab.errors import ChanlabError, InputError, NotFoundError, suggest
from chanlab.estimators.base import AnyEstimator
from chanlab.platform.cards import Card, Model, Wanted, leading
from chanlab.platform.datasets import Datasets, DatasetVersion
from chanlab.platform.decisions import Decisions
from chanlab.platform.descriptions import describe_scenario, describe_version, version_tags
from chanlab.platform.files import FOLDER_NAME, Files, unpack_estimator
from chanlab.platform.standings import (
    CARD_TAG,
    CHAMPION,
    DECISIONS_TAG,
    EARLIER_TAG,
    PROMOTION_TAG,
    WITHDRAWN_TAG,
    Standings,
    read_standings,
)
from chanlab.platform.tracking import DeletedError, Tracker
from chanlab.platform.tracking.logged_models import link_to_run, log_model
from chanlab.platform.tracking.registered_models import RegisteredModels
from chanlab.platform.workspace import Workspace
from chanlab.radio.measures import Errors, measure
from chanlab.radio.spec import check_name

# A tag of a registered model, whose change tells servers to read the versions again.
_TIMED_AT = "chanlab.timed_at"
# Tags of a run, after "chanlab.".
_REGISTERED_IN = "registered_in"  # the time at which that registered model was made
_FREED = "freed"  # `chanlab gc` has removed its model's files


class ChangedError(ChanlabError):
    """Someone changed the champion between a reading of the registry and a promotion."""


class Registry:
    """The registered versions of each scenario, and which of them is the champion.

    A version stands by itself: it stays usable when its run or its experiment is deleted.
    """

    def __init__(self, workspace: Workspace) -> None:
        self.tracker = Tracker(workspace)
        self._store = RegisteredModels(self.tracker.connection)

    # Reading. None of this changes anything in MLflow.

    def stamps(self) -> dict[str, object]:
        """For each scenario with models, a value that changes whenever they do."""
        return {
            entry.name: (entry.last_updated_timestamp, entry.aliases, entry.tags)
            for entry in self._store.all()
            if EARLIER_TAG in entry.tags and _is_a_scenario_name(entry.name)
        }

    def standings(self, scenario: str) -> Standings:
        name = check_name(scenario)
        entry = self._store.find(name)
        if entry is None:
            return Standings(name, [], Decisions())
        return read_standings(name, entry.aliases, entry.tags, self._store.version_tags(name))

    def models(self, scenario: str) -> list[Model]:
        """Every version, oldest first; none if the scenario was never swept."""
        return self.standings(scenario).models

    def swept_models(self, scenario: str) -> list[Model]:
        """As `models`, but a scenario without any raises NotFoundError."""
        if models := self.models(scenario):
            return models
        datasets = Datasets(self.tracker.workspace).versions(check_name(scenario))
        if datasets and datasets[-1].competes_in != datasets[-1].name:
            served = datasets[-1].competes_in
            raise NotFoundError(
                f"{datasets[-1].name} holds requests of {served}, and its models are "
                f"registered there: give the scenario {served}"
            )
        raise not_swept(scenario, set(self.stamps()) - {check_name(scenario)})

    def champion(self, scenario: str) -> Model:
        """The version that is served. Raises NotFoundError if there is none."""
        return Wanted().choose(self.swept_models(scenario))

    def version_of_run(self, scenario: str, run_id: str) -> Model:
        """Raises DeletedError if the run's model is not registered."""
        for model in self.models(scenario):
            if model.run_id == run_id:
                return model
        raise DeletedError(f"the model of the run {run_id} was deleted in MLflow")

    def files(self, model: Model) -> Files:
        """Raises DeletedError if a user has deleted the version or its logged model."""
        try:
            location = self._store.location(model.scenario, model.version)
            return self.tracker.download(location, f"data/{FOLDER_NAME}")
        except DeletedError as error:
            raise DeletedError(
                f"the files of version {model.version} of {model.scenario} are gone ({error})"
            ) from None

    def load(self, model: Model) -> AnyEstimator:
        return unpack_estimator(self.files(model))

    def dataset_of(self, model: Model) -> DatasetVersion:
        """The dataset version that a model was scored on, whichever number it has here.

        Raises:
            NotFoundError: if this workspace does not have that data.
        """
        versions = Datasets(self.tracker.workspace).versions()
        if same := [version for version in versions if model.is_scored_on(version)]:
            return max(same, key=lambda version: version.reference == model.dataset)
        raise NotFoundError(
            f"version {model.version} of {model.scenario} was scored on a {model.dataset} with the "
            f"digest {model.dataset_digest}, which this workspace does not have: get it with "
            "`chanlab data pull`, or sweep your own data"
        )

    def errors(self, model: Model, split: str) -> Errors:
        """A model's error on each trajectory. If its run is deleted, they are measured again."""
        with suppress(DeletedError):
            return self.tracker.read_errors(model.run_id, split)
        dataset = self.dataset_of(model)
        channels = Datasets(self.tracker.workspace).open(dataset).split(dataset.scenario, split)
        scored = channels.take(slice(None, None, model.scored_every))
        return measure(self.load(model).estimate, scored)

    def candidates(self, dataset: DatasetVersion, cards: Sequence[Card]) -> list[Card]:
        """Those of `cards` that may be registered: on this dataset, with a run, and new.

        A run is registered once, so a version that a user has deleted does not come back. Deleting
        the whole registered model starts anew.
        """
        entry = self._store.find(dataset.competes_in)
        made_at = str(entry.creation_timestamp) if entry else None
        available = set()
        for run in self.tracker.search(dataset.name):
            tags = run.data.tags
            # Release 0.1.0 set no tag. It gave a run an output when it registered its model.
            by_first_release = made_at if run.outputs and run.outputs.model_outputs else None
            registered_in = tags.get(f"chanlab.{_REGISTERED_IN}", by_first_release)
            was_registered = made_at is not None and registered_in == made_at
            if not was_registered and f"chanlab.{_FREED}" not in tags:
                available.add(run.info.run_id)
        return [card for card in cards if card.run_id in available and card.is_scored_on(dataset)]

    # Writing.

    def note_decisions(self, scenario: str) -> Standings:
        """Store what users have decided in MLflow. Call this before new versions are registered."""
        standings = self.standings(scenario)
        if not standings.is_stored:
            with suppress(DeletedError):
                if standings.champion and standings.champion.promotion:
                    self._tag(standings.champion, PROMOTION_TAG, standings.champion.promotion)
                self._store_decisions(standings, standings.decisions)
        return standings

    def register(self, scenario: str, card: Card, files: Files) -> Model:
        """Add a version. It appears whole or not at all, since its files are stored first.

        Raises:
            DeletedError: if the card's run is deleted.
        """
        connection = self.tracker.connection
        logged = log_model(connection, self.tracker.kept_run(card.run_id), card, files)
        entry = self._store.ensure(scenario, describe_scenario(scenario))
        if EARLIER_TAG not in entry.tags:
            self._store.set_tag(scenario, EARLIER_TAG, "[]")
        tags = {CARD_TAG: card.model_dump_json()} | version_tags(card)
        version = self._store.add_version(scenario, logged, tags, describe_version(card))
        self.tracker.set_tag(card.run_id, _REGISTERED_IN, str(entry.creation_timestamp))
        with suppress(DeletedError):
            link_to_run(connection, card.run_id, logged.model_id)
        return Model(**card.model_dump(), scenario=scenario, version=version)

    def update_latency(self, model: Model) -> None:
        """Store the latency that a registered version had when it was timed again."""
        self._tag(model, CARD_TAG, model.model_dump_json(include=set(Card.model_fields)))
        self._tag(model, "latency_ms", version_tags(model)["latency_ms"])
        self._store.set_tag(model.scenario, _TIMED_AT, str(time.time()))

    def promote(self, model: Model, reason: str, *, by_hand: bool = False) -> Model:
        """Make a version the champion. By hand, that withdraws the champion before it."""
        standings = self.standings(model.scenario)
        decisions = standings.decisions.after_move(model, standings.models, by_hand=by_hand)
        return self._set_champion(standings, model, reason, decisions)

    def replace_champion(
        self, seen: Standings, model: Model, reason: str, *, same_weights: bool = False
    ) -> Model:
        """A sweep's promotion, which it decided on from `seen`.

        Args:
            same_weights: `model` is the champion, scored on other data. If a user chose that, it
                remains their choice.

        Raises:
            ChangedError: if the alias has moved since.
        """
        standings = self.standings(model.scenario)
        if standings.alias != seen.alias:
            raise ChangedError(f"the champion of {model.scenario} has just been changed in MLflow")
        decisions = standings.decisions.after_move(model, standings.models, by_hand=False)
        if same_weights and standings.decisions.score_to_beat_db is not None:
            best_db = decisions.best_score_db(model, standings.models)
            decisions = decisions.model_copy(update={"score_to_beat_db": best_db})
        return self._set_champion(standings, model, reason, decisions)

    def rollback(self, scenario: str) -> Model:
        """Bring back the latest earlier champion that still exists, and withdraw the present one.

        With neither a champion nor an earlier one, it is the best version that is left.

        Raises:
            NotFoundError: if there is a champion and no earlier one.
        """
        self.swept_models(scenario)
        standings = self.standings(scenario)
        existing = {model.version: model for model in standings.models}
        earlier = [version for version in standings.decisions.earlier if version in existing]
        while earlier and earlier[-1] == standings.alias:
            earlier.pop()
        if earlier:
            model = existing[earlier.pop()]
        elif standings.champion is None:
            model = leading(standings.models)
        else:
            raise NotFoundError(f"{scenario} has no earlier champion to roll back to")
        reason = "rolled back by hand"
        if standings.alias is not None:
            reason += f" from version {standings.alias}"
        decisions = standings.decisions.after_move(model, standings.models, by_hand=True)
        decisions = decisions.model_copy(update={"earlier": earlier})
        return self._set_champion(standings, model, reason, decisions)

    def _set_champion(
        self, before: Standings, model: Model, reason: str, decisions: Decisions
    ) -> Model:
        announced = before.decisions.model_copy(update={"upcoming": decisions})
        self._tag(model, PROMOTION_TAG, reason)
        self._store.set_tag(model.scenario, DECISIONS_TAG, announced.model_dump_json())
        self._store.set_alias(model.scenario, CHAMPION, model.version)
        self._store_decisions(before, decisions)
        changes = {
            "champion": True,
            "promotion": reason,
            "withdrawn": False,
            "foreign_champion": None,
        }
        return model.model_copy(update=changes)

    def _store_decisions(self, standings: Standings, decisions: Decisions) -> None:
        """The versions' tags and the list of earlier champions repeat the record for the UI."""
        for model in standings.models:
            withdrawn = model.fingerprint in decisions.withdrawn
            if withdrawn != (model.version in standings.tagged_withdrawn):
                with suppress(DeletedError):
                    self._tag(model, WITHDRAWN_TAG, json.dumps(withdrawn))
        self._store.set_tag(standings.scenario, EARLIER_TAG, json.dumps(decisions.earlier))
        self._store.set_tag(standings.scenario, DECISIONS_TAG, decisions.model_dump_json())

    def _tag(self, model: Model, name: str, value: str) -> None:
        self._store.set_version_tag(model.scenario, model.version, name, value)


def not_swept(scenario: str, swept: Iterable[str]) -> NotFoundError:
    """The error for a scenario without models, given those that have some."""
    return NotFoundError(
        f"the scenario {scenario!r} has no models: run `chanlab sweep` on it, or take one that "
        f"has ({suggest(scenario, swept)})"
    )


def _is_a_scenario_name(name: str) -> bool:
    """A user may rename a registered model to anything."""
    try:
        return check_name(name) == name
    except InputError:
        return False
