"""What a report shows, read from the stores."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from chanlab.pipelines.leaderboard import leaderboard
from chanlab.pipelines.link.records import LinkPoint, latest_link
from chanlab.platform.cards import Model, Wanted, comparable, front
from chanlab.platform.datasets import Datasets, DatasetVersion
from chanlab.platform.registry import Registry
from chanlab.platform.studies import Summary, summarise
from chanlab.radio.arrays import Complex, Conditions
from chanlab.radio.distortion import Distortion
from chanlab.radio.measures import Errors

# A sound estimator gains 0.5 to 1 dB for each dB of SNR, until its error floor.
_FLAT_DB_PER_DB = 0.1


@dataclass(frozen=True)
class Trial:
    family: str
    validation_nmse_db: float | None  # None if it failed, or stopped on a rung
    latency_ms: float | None


@dataclass(frozen=True)
class Example:
    """The champion on the first test trajectory: the last two axes of its last slot."""

    snr_db: float
    axes: tuple[str, ...]
    truth: Complex
    estimate: Complex


@dataclass(frozen=True)
class Facts:
    dataset: DatasetVersion
    champion: Model
    board: list[Model]
    front: list[Model]
    errors: dict[int, Errors]  # on the test split, by version
    limit: Errors | None
    conditions: Conditions  # of the test split
    distortion: Distortion | None  # the impairments of the test split
    example: Example
    trials: list[Trial]  # in the order that they started
    studies: list[Summary]
    commands: list[str]
    link: list[LinkPoint]

    def label(self, model: Model) -> str:
        twice = sum(other.family == model.family for other in self.board) > 1
        return f"{model.family} v{model.version}" if twice else model.family


def gather(registry: Registry, scenario: str) -> Facts:
    models, tracker = comparable(registry.swept_models(scenario)), registry.tracker
    champion, board = Wanted().choose(models), leaderboard(models)
    datasets = Datasets(tracker.workspace)
    dataset = datasets.find(champion.dataset)
    test = datasets.open(dataset).split(dataset.scenario, "test")

    def runs(kind: str) -> list[Any]:
        # A kill can leave a run that was created and never given its parameters.
        found = tracker.runs(dataset.name, kind, dataset=dataset.reference)
        return [run for run in reversed(found) if run.data.params]

    snr_db = dataset.scenario.snr_db[len(dataset.scenario.snr_db) // 2]
    batch = next(test.take(slice(1)).at_snr(snr_db))
    estimate = registry.load(champion).estimate(batch.observation).channel
    # The grid; or, where there is one symbol, the antennas against the subcarriers.
    axes = batch.observation.layout.channel_axes
    shown = sorted(np.argsort([size > 1 for size in estimate.shape], kind="stable")[-2:])
    cut = tuple(slice(None) if axis in shown else -1 for axis in range(estimate.ndim))
    versions = {None, *(model.version for model in models)}
    link = latest_link(tracker, dataset.name) or []
    commands = sorted(runs("sweep") + runs("train"), key=lambda run: run.info.start_time)
    return Facts(
        dataset=dataset,
        champion=champion,
        board=board,
        front=front(models),
        errors={model.version: tracker.read_errors(model.run_id, "test") for model in board},
        limit=tracker.limit(dataset),
        conditions=test.conditions,
        distortion=test.distortion(),
        example=Example(snr_db, tuple(axes[a] for a in shown), batch.truth[cut], estimate[cut]),
        trials=[
            Trial(
                run.data.params["family"],
                run.data.metrics.get("validation_nmse_db"),
                run.data.metrics.get("latency_ms"),
            )
            for run in runs("trial")
        ],
        studies=summarise(tracker.workspace, dataset, dict.fromkeys(m.family for m in board)),
        commands=[run.data.params["command"] for run in commands],
        # A link of another dataset version's models does not belong beside these.
        link=link if all(point.version in versions for point in link) else [],
    )


def is_flat(model: Model) -> bool:
    span_db = model.snr_db[-1] - model.snr_db[0]
    gain_db = model.nmse_by_snr_db[0] - model.nmse_by_snr_db[-1]
    return span_db > 0 and gain_db < _FLAT_DB_PER_DB * span_db
