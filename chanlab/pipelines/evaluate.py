"""Score a scenario's registered models on other data. Nothing is fitted or promoted."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from chanlab.errors import ChanlabError, InputError
from chanlab.estimators.base import AnyEstimator
from chanlab.pipelines.generate import OnProgress, dataset_for, ignore_progress
from chanlab.pipelines.leaderboard import leaderboard
from chanlab.pipelines.scoring import errors_of, scores_of
from chanlab.platform.cards import Model, scenario_digest
from chanlab.platform.datasets import Datasets, DatasetVersion
from chanlab.platform.registry import Registry
from chanlab.platform.workspace import Workspace
from chanlab.radio.allocation import check_taken
from chanlab.radio.channel_set import ChannelSet
from chanlab.radio.measures import Errors
from chanlab.simulators import limit_kind

# These describe the model's own dataset, and would be taken for the other's.
_OF_ITS_OWN_DATA = {
    "validation_nmse_db",
    "validation_nmse_by_snr_db",
    "sampling_margin_db",
    "promotion",
}


@dataclass(frozen=True)
class Evaluation:
    """How one registered model does on other data."""

    model: Model  # with its scores on the other data
    # Its score minus the champion's, paired: the 95% interval. None for the champion, or without.
    against_champion_db: tuple[float, float] | None

    def summary(self) -> dict[str, Any]:
        """A leaderboard's row, as plain JSON values."""
        row = self.model.model_dump(exclude=_OF_ITS_OWN_DATA)
        return row | {"against_champion_db": self.against_champion_db}


def evaluate(
    workspace: Workspace,
    scenario: str,
    dataset: str,
    *,
    every_version: bool = False,
    all_splits: bool = False,
    on_progress: OnProgress = ignore_progress,
    say: Callable[[str], None] = lambda message: None,
) -> list[Evaluation]:
    """The models of the scenario's leaderboard on the test split of `dataset`, best first.

    A model that cannot take the data is left out, and `say` is told why.

    Args:
        dataset: NAME[@VERSION], or a preset or file whose data is generated if there is none.
        every_version: Take every registered version, of whichever dataset.
        all_splits: Score all three splits, for data that no model was fitted on.

    Raises:
        InputError: if the data is too little to score, or no model can take it.
    """
    registry = Registry(workspace)
    models = registry.swept_models(scenario)
    found = dataset_for(workspace, dataset, on_progress)
    if all_splits and any(_may_have_seen(model, found) for model in models):
        say(f"Some models may have been fitted on {found.name}, and its other splits flatter them.")
    split = "all" if all_splits else "test"
    channels = Datasets(workspace).open(found).split(found.scenario, split)
    if len(channels) < 2:
        hint = "import more" if all_splits else "add --all-splits"
        raise InputError(f"{found.reference} has under 2 trajectories to score: {hint}")

    wanted = models if every_version else leaderboard(models)
    scored: list[tuple[Model, Errors]] = []
    refusals = []
    for done, model in enumerate(wanted):
        on_progress(f"Scoring version {model.version} ({model.family})", done / len(wanted))
        try:
            scored.append((model, _errors(registry.load(model), channels)))
        except ChanlabError as error:
            refusals.append(f"Version {model.version} is left out: {error}")
    if not scored:
        raise InputError(f"no model of {scenario} can take {found.reference}. {refusals[0]}")
    for refusal in refusals:
        say(refusal)

    limit = None if all_splits else registry.tracker.limit(found)
    champion_errors = next((errors for model, errors in scored if model.champion), None)
    rows = []
    for model, errors in scored:
        against_champion_db = None
        if champion_errors and not model.champion:
            against_champion_db = errors.difference_db(champion_errors)
        rows.append(Evaluation(_with_scores(model, found, errors, limit), against_champion_db))
    return sorted(rows, key=lambda row: row.model.nmse_db)


def _may_have_seen(model: Model, dataset: DatasetVersion) -> bool:
    same_name = model.dataset.partition("@")[0] == dataset.name
    return same_name or model.dataset_digest == dataset.digest


def _errors(estimator: AnyEstimator, channels: ChannelSet[Any]) -> Errors:
    if not isinstance(channels.scenario, estimator.scenario_type):
        raise InputError(f"{estimator.name} is made for another waveform")
    for layout in channels.layouts:
        reason = estimator.unsupported_layout(layout)
        check_taken(estimator.name, reason, layout, estimator.scenario, "the dataset")
    return errors_of(estimator, channels, channels.scenario.snr_db)


def _with_scores(
    model: Model, dataset: DatasetVersion, errors: Errors, limit: Errors | None
) -> Model:
    scores = {
        "dataset": dataset.reference,
        "dataset_digest": dataset.digest,
        "scenario_digest": scenario_digest(dataset.scenario),
        "gap_to_limit_db": errors.nmse_db - limit.nmse_db if limit else None,
        "limit_kind": limit_kind(dataset.scenario),
        "gain_over_front_end_db": None,
        "scored_every": 1,
    }
    return model.model_copy(update=scores | scores_of(errors))
