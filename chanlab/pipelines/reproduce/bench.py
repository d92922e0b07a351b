"""What a paper is judged with: its datasets and its fitted models."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from chanlab.estimators.base import AnyEstimator
from chanlab.pipelines.reproduce.results import Fit, LearningCurve
from chanlab.pipelines.trial import View
from chanlab.radio.channel_set import ChannelSet
from chanlab.radio.measures import Errors, measure


@dataclass(frozen=True)
class Data:
    """One dataset. `whole` is all three splits, for conditions that no model is trained on."""

    scenario: Any  # each paper knows its waveform
    train: ChannelSet[Any]
    validation: ChannelSet[Any]
    test: ChannelSet[Any]
    whole: ChannelSet[Any]

    @classmethod
    def of(cls, train: ChannelSet[Any], validation: ChannelSet[Any], test: ChannelSet[Any]) -> Self:
        """From the three splits of one dataset."""
        splits = (train, validation, test)
        rows = np.concatenate([split.rows for split in splits])
        conditions = np.concatenate([split.conditions for split in splits])
        whole = ChannelSet(test.scenario, test.source, rows, conditions, test.layouts)
        return cls(test.scenario, train, validation, test, whole.take(np.argsort(rows)))

    def seen(self, view: View) -> "Data":
        """The same trajectories as `view` changes them."""
        train = view(self.train)
        return Data(train.scenario, train, view(self.validation), view(self.test), view(self.whole))


@dataclass(frozen=True)
class Bench:
    """`data` goes by the keys of `Plan.scenarios`, and the other mappings by the models' labels."""

    data: Mapping[str, Data]
    models: Mapping[str, AnyEstimator]
    fits: Mapping[str, Fit]
    learning: Mapping[str, LearningCurve]
    seconds: float  # the reproduction's time, by which a paper may size its test data
    paper_scale: bool = False
    announce: Callable[[str], None] = lambda doing: None  # tells the user what is happening

    def score(
        self,
        models: Mapping[str, AnyEstimator],
        channels: ChannelSet[Any],
        snr_db: Sequence[float] | None = None,
    ) -> dict[str, Errors]:
        """Each model's errors by its label, on the same channels and noise."""
        errors = {}
        for label, model in models.items():
            self.announce(f"Scoring {label}")
            errors[label] = measure(model.estimate, channels, snr_db)
        return errors
