"""How studies are named, and how they and their trials are read from Optuna's database."""

from typing import Any

import optuna
from optuna.storages import BaseStorage
from optuna.trial import TrialState

from chanlab.errors import ChanlabError
from chanlab.platform.cards import Card
from chanlab.platform.datasets import DatasetVersion
from chanlab.platform.locks import shared_lock, with_database
from chanlab.platform.postgres import connect_arguments
from chanlab.platform.trials import Settings, Trial
from chanlab.platform.workspace import Workspace

FORMAT = 2

optuna.logging.set_verbosity(optuna.logging.ERROR)


def open_storage(workspace: Workspace) -> BaseStorage:
    """Optuna's database, with its tables made if they are missing."""
    url = workspace.database_url("optuna")
    # The ping replaces connections that a restart of the server has ended.
    engine_options = {"pool_pre_ping": True, "connect_args": connect_arguments(url)}
    workspace.create_database("optuna", optuna.storages.get_storage)
    with shared_lock(workspace, "optuna"):
        database = with_database(lambda: optuna.storages.RDBStorage(url, engine_options))
    return optuna.storages.get_storage(database)  # adds a cache of the finished trials


def study_name(reference: str, family: str, number: int) -> str:
    """NAME@VERSION/FAMILY for a family's first study, with /2, /3 and so on for later ones."""
    return f"{reference}/{family}" if number == 1 else f"{reference}/{family}/{number}"


def stored_studies(storage: BaseStorage, reference: str, family: str) -> list[optuna.Study]:
    """A family's studies on a dataset version, oldest first."""
    known = set(optuna.get_all_study_names(storage))
    studies: list[optuna.Study] = []
    while (name := study_name(reference, family, len(studies) + 1)) in known:
        study = optuna.load_study(study_name=name, storage=storage)
        if study.user_attrs.get("format", FORMAT) > FORMAT:
            raise ChanlabError(f"the study {study.study_name} has a newer format: upgrade chanlab")
        studies.append(study)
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
    """The family's studies on the latest earlier version of the dataset that has any."""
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
    """A study's trials, oldest first. `first_guess` supplies the settings that were not searched.

    Format 1 has no attribute `trial`: it has the card, the sweep and Optuna's own record.
    """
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
    """Settings from Optuna's parameters, which are named FAMILY.SETTING."""
    return {name.partition(".")[2]: value for name, value in params.items()}
