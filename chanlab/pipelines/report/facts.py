"""What a report shows, read from the stores."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from chanlab.estimators.base import AnyEstimator
from chanlab.pipelines.leaderboard import leaderboard
from chanlab.pipelines.link.records import LinkPoint, latest_link
from chanlab.platform.cards import Model, comparable, front, leading
from chanlab.platform.datasets import Datasets, DatasetVersion
from chanlab.platform.registry import Registry
from chanlab.platform.studies import Summary, summarise
from chanlab.platform.tracking import DeletedError, Tracker
from chanlab.radio.arrays import Complex, Conditions, Real, to_db
from chanlab.radio.channel_set import ChannelSet
from chanlab.radio.distortion import Distortion
from chanlab.radio.measures import Errors

# A sound estimator gains 0.5 to 1 dB for each dB of SNR, until its error floor.
_FLAT_DB_PER_DB = 0.1


@dataclass(frozen=True)
class Trial:
    """A trial as its MLflow run has it."""

    family: str
    validation_nmse_db: float | None  # None if it failed, or stopped on a rung
    latency_ms: float | None


@dataclass(frozen=True)
class Example:
    """The champion on the first test trajectory: the last two axes of its last slot."""

    snr_db: float
    axes: tuple[str, ...]
    truth: Complex  # of a capture: its noisy values, and NaN where it has none
    estimate: Complex


@dataclass(frozen=True)
class Facts:
    """Everything that the page and its plots show."""

    dataset: DatasetVersion
    champion: Model  # or the best model, while no version is the champion
    board: list[Model]  # the leaderboard
    front: list[Model]  # the accuracy-latency front
    errors: dict[int, Errors]  # on the test split, by version
    limit: Errors | None
    conditions: Conditions  # of the test split
    distortion: Distortion | None  # the impairments of the test split
    captured_snr_db: Real | None  # of each test trajectory, if there is no truth
    example: Example
    trials: list[Trial]  # in the order that they started
    studies: list[Summary]
    commands: list[str]
    link: list[LinkPoint]

    def label(self, model: Model) -> str:
        """A model's name in a legend: its family, and its version if that is not enough."""
        shares_family = sum(other.family == model.family for other in self.board) > 1
        return f"{model.family} v{model.version}" if shares_family else model.family


def gather(registry: Registry, scenario: str) -> Facts:
    """Read what there is on the champion's dataset version. This changes nothing in MLflow."""
    tracker = registry.tracker
    models = comparable(registry.swept_models(scenario))
    champion = leading(models)
    dataset = registry.dataset_of(champion)
    test = Datasets(tracker.workspace).open(dataset).split(dataset.scenario, "test")

    errors = {}
    for model in leaderboard(models):
        with suppress(DeletedError):  # a version that has lost both its run and its files
            errors[model.version] = registry.errors(model, "test")
    board = [model for model in leaderboard(models) if model.version in errors]

    link = latest_link(tracker, dataset.name) or []
    versions = {None, *(model.version for model in models)}
    if any(point.version not in versions for point in link):
        link = []  # it is of other data's models, or of deleted ones
    return Facts(
        dataset=dataset,
        champion=champion,
        board=board,
        front=front(models),
        errors=errors,
        limit=tracker.limit(dataset),
        conditions=test.conditions,
        distortion=test.distortion(),
        captured_snr_db=None if test.has_truth else _captured_snr_db(test),
        example=_example(registry.load(champion), test),
        trials=_trials(tracker, dataset),
        studies=summarise(tracker.workspace, dataset, dict.fromkeys(m.family for m in board)),
        commands=_commands(tracker, dataset),
        link=link,
    )


def _trials(tracker: Tracker, dataset: DatasetVersion) -> list[Trial]:
    return [
        Trial(
            run.data.params["family"],
            run.data.metrics.get("validation_nmse_db"),
            run.data.metrics.get("latency_ms"),
        )
        for run in reversed(tracker.runs(dataset.name, "trial", dataset=dataset))
        if run.data.params  # a kill can leave a run that was never given its parameters
    ]


def _commands(tracker: Tracker, dataset: DatasetVersion) -> list[str]:
    runs = tracker.runs(dataset.name, "sweep", dataset=dataset)
    runs += tracker.runs(dataset.name, "train", dataset=dataset)
    runs.sort(key=lambda run: run.info.start_time)
    return [run.data.params["command"] for run in runs if run.data.params]


def _example(estimator: AnyEstimator, test: ChannelSet[Any]) -> Example:
    snr_grid_db = test.scenario.snr_db
    snr_db = snr_grid_db[len(snr_grid_db) // 2]
    batch = next(test.take(slice(1)).at_snr(snr_db))
    estimate = estimator.estimate(batch.observation).channel
    truth = batch.truth
    if batch.labelled is not None:
        truth = np.where(batch.labelled, truth, np.nan)
    # The last two axes that are longer than one: the grid, or with one symbol the antennas
    # against the subcarriers.
    shown = sorted(np.argsort([size > 1 for size in estimate.shape], kind="stable")[-2:])
    cut = tuple(slice(None) if axis in shown else -1 for axis in range(estimate.ndim))
    names = batch.observation.layout.channel_axes
    return Example(snr_db, tuple(names[axis] for axis in shown), truth[cut], estimate[cut])


def _captured_snr_db(captures: ChannelSet) -> Real:
    noise_var = np.empty(len(captures))
    for batch in captures.at_snr(0):
        assert batch.observation.noise_var is not None
        noise_var[batch.positions] = batch.observation.noise_var[:, 0]
    return -to_db(noise_var)


def is_flat(model: Model) -> bool:
    """Whether the model's error hardly falls from the lowest SNR to the highest."""
    span_db = model.snr_db[-1] - model.snr_db[0]
    gain_db = model.nmse_by_snr_db[0] - model.nmse_by_snr_db[-1]
    return span_db > 0 and gain_db < _FLAT_DB_PER_DB * span_db
