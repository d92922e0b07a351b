"""How studies are named, and how they and their trials are read from Optuna's database."""

from itertools import count, takewhile
from typing import Any

import optuna
from optuna.storages import BaseStorage
from optuna.trial import TrialState

from chanlab.errors import ChanlabError
from chanlab.platform.cards import Card
from chanlab.platform.datasets import DatasetVersion
from chanlab.platform.locks import shared_lock
from chanlab.platform.trials import Settings, Trial
from chanlab.platform.workspace import Workspace

FORMAT = 2

optuna.logging.set_verbosity(optuna.logging.ERROR)


def open_storage(workspace: Workspace) -> BaseStorage:
    workspace.create_database("optuna", optuna.storages.get_storage)
    with shared_lock(workspace, "optuna"):
        return optuna.storages.get_storage(workspace.database_url("optuna"))


def study_name(reference: str, family: str, number: int) -> str:
    return f"{reference}/{family}" if number == 1 else f"{reference}/{family}/{number}"


def stored_studies(storage: BaseStorage, reference: str, family: str) -> list[optuna.Study]:
    """A family's studies on a dataset version, oldest first."""
    known = set(optuna.get_all_study_names(storage))
    names = takewhile(known.__contains__, (study_name(reference, family, n) for n in count(1)))
    studies = [optuna.load_study(study_name=name, storage=storage) for name in names]
    for study in studies:
        if study.user_attrs.get("format", FORMAT) > FORMAT:
            raise ChanlabError(f"the study {study.study_name} has a newer format: upgrade chanlab")
    return studies


def trials_by_study(storage: BaseStorage, reference: str) -> list[list[Trial]]:
    """The trials of each study on the dataset version NAME@VERSION."""
    names = optuna.get_all_study_names(storage)
    families = sorted({name.split("/")[1] for name in names if name.startswith(f"{reference}/")})
    studies = [study for family in families for study in stored_studies(storage, reference, family)]
    return [trials_of(study, {}) for study in studies]


def of_version_before(
    storage: BaseStorage, dataset: DatasetVersion, family: str
) -> list[optuna.Study]:
    for version in range(dataset.version - 1, 0, -1):
        if studies := stored_studies(storage, f"{dataset.name}@{version}", family):
            return studies
    return []


_STATES = {
    TrialState.RUNNING: "open",
    TrialState.COMPLETE: "complete",
    TrialState.PRUNED: "stopped",
    TrialState.FAIL: "failed",
}


def trials_of(study: optuna.Study, first_guess: Settings) -> list[Trial]:
    """Also reads format 1, which has a trial's card and sweep, and Optuna's own record."""
    trials = []
    for stored in study.get_trials(deepcopy=False, states=list(_STATES)):
        attributes = stored.user_attrs
        if stored.state == TrialState.FAIL and "error" not in attributes:
            continue  # in format 1, a trial that was cut short and queued again
        asked = stored.system_attrs.get("fixed_params", {}) | stored.params
        fields = {"settings": first_guess | unprefixed(asked), "sweep_id": attributes.get("sweep")}
        if stored.state == TrialState.COMPLETE:
            card = Card(**attributes["card"])
            fields |= {"card": card, "run_id": card.run_id, "latency_ms": card.latency_ms}
            fields["settings"] = first_guess | card.settings
        fields |= attributes.get("trial", {})
        fields |= {"number": stored.number, "state": _STATES[stored.state]}
        trials.append(Trial(**fields))
    return trials


def unprefixed(params: dict[str, Any]) -> dict[str, Any]:
    return {name.partition(".")[2]: value for name, value in params.items()}
