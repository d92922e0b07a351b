"""What `guard` promises of a model that was fitted on clean channels and meets an impairment.

`lmmse`, `bayes` and `delaynet` have to pass. To hold your own family to it, with pytest:

class TestMyFamily(ImpairmentContract):
    @pytest.fixture
    def family(self):
        return MyFamily
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pytest

from chanlab.estimators.base import AnyEstimator, Budget, Family, without_stages
from chanlab.estimators.contract import multipath_channels
from chanlab.estimators.families.ls import LeastSquares
from chanlab.radio.arrays import to_db
from chanlab.radio.channel_set import ChannelSet
from chanlab.radio.measures import measure
from chanlab.radio.scenario import Scenario

__all__ = ["ImpairmentContract"]

# Each is a scenario's whole `impairments` section.
SINGLE_IMPAIRMENTS: Mapping[str, Mapping[str, Any]] = {
    "early": {"timing_offset_ns": -1000},
    "slightly early": {"timing_offset_ns": -200},
    "late": {"timing_offset_ns": 1000},
    "frequency offset": {"frequency_offset_hz": 1000},
    "small frequency offset": {"frequency_offset_hz": -300},
    "jitter": {"timing_jitter_ns": 500},
    "slot phase": {"slot_phase": True},
    "precoder groups": {"prg_size": 2},
    "interferer": {"interferer": {"rb": 4, "inr_db": 20}},
    "spur": {"spur": {"power_db": 10}},
}
MOST_BEHIND_LS_DB = 1.0  # under an impairment, a model's error over that of `ls`
MOST_UNDERSTATED_DB = 3.0  # and its error over its error variance, unless it warns
MOST_GUARD_COST_DB = 0.05  # on clean channels

_HELD_OUT = slice(16)
_VALIDATION = slice(16, 24)
_TRAIN = slice(24, None)

_fitted: dict[tuple[type, Family, Budget], AnyEstimator] = {}


@dataclass(frozen=True)
class Conduct:
    """How a model does on some channels at one SNR."""

    behind_ls_db: float  # its error over that of `ls`
    understated_db: float  # its error over its error variance
    warned: bool  # of any slot


def with_impairments(channels: ChannelSet, section: Mapping[str, Any] | None) -> ChannelSet:
    """The same trajectories under another `impairments` section."""
    scenario = Scenario.model_validate(channels.scenario.model_dump() | {"impairments": section})
    return replace(channels, scenario=scenario, layouts=scenario.training_layouts)


def conduct(model: AnyEstimator, channels: ChannelSet, snr_db: float) -> Conduct:
    """Compare a model's error at one SNR with that of `ls`, and with its own error variance."""
    ls = LeastSquares(model.scenario)
    error = 0.0
    ls_error = 0.0
    predicted = 0.0
    warned = False
    for batch in channels.at_snr(snr_db):
        found = model.estimate(batch.observation)
        error += np.sum(np.abs(found.channel - batch.truth) ** 2)
        ls_error += np.sum(np.abs(ls.estimate(batch.observation).channel - batch.truth) ** 2)
        predicted += np.broadcast_to(found.error_var, batch.truth.shape).sum()
        if found.warnings:
            warned = True
    return Conduct(float(to_db(error / ls_error)), float(to_db(error / predicted)), warned)


class ImpairmentContract:
    """The pytest suite that holds a family, fitted on clean channels, to the guard's promise.

    Under each single impairment the model must be about as good as `ls` or better, and either warn
    or report about its true error. On clean channels the guard must neither warn nor cost accuracy.
    Subclass it with a `family` fixture that returns the class. Override `budget` for a longer fit.
    """

    @pytest.fixture
    def family(self) -> Family:
        """The class under test."""
        raise NotImplementedError("give your subclass a `family` fixture that returns the class")

    @pytest.fixture
    def budget(self) -> Budget:
        """What the fit of `model` may spend."""
        return Budget(steps=40)

    @pytest.fixture
    def channels(self) -> ChannelSet:
        """The first 16 trajectories are held out, the next 8 validate, and the rest train."""
        fields = {
            "name": "contract",
            "grid": {"subcarriers": 144, "slots": 3},
            "antennas": 2,
            "pilots": {"symbols": [2, 11], "period": 2, "offsets": [0]},
            "channel": {"model": "imported"},
            "snr_db": [0, 10, 20],
        }
        scenario = Scenario.model_validate(fields)
        return ChannelSet.of(scenario, multipath_channels(scenario, 120))

    @pytest.fixture
    def model(self, family: Family, channels: ChannelSet, budget: Budget) -> AnyEstimator:
        """The first guess, fitted once on the clean channels."""
        key = (type(self), family, budget)
        if key not in _fitted:
            model = family(channels.scenario)
            model.fit(channels.take(_TRAIN), channels.take(_VALIDATION), budget)
            _fitted[key] = model
        return _fitted[key]

    @pytest.mark.parametrize("impairment", SINGLE_IMPAIRMENTS)
    def test_an_impairment_does_no_silent_harm(
        self, model: AnyEstimator, channels: ChannelSet, impairment: str
    ) -> None:
        impaired = with_impairments(channels.take(_HELD_OUT), SINGLE_IMPAIRMENTS[impairment])
        for snr_db in channels.scenario.snr_db:
            found = conduct(model, impaired, snr_db)
            disclosed = found.warned or found.understated_db <= MOST_UNDERSTATED_DB
            assert found.behind_ls_db <= MOST_BEHIND_LS_DB, f"at {snr_db} dB SNR: {found}"
            assert disclosed, f"at {snr_db} dB SNR: {found}"

    def test_the_guard_leaves_clean_signals_alone(
        self, model: AnyEstimator, channels: ChannelSet
    ) -> None:
        clean = channels.take(_HELD_OUT)
        guarded = measure(model.estimate, clean).nmse_db
        bare = measure(without_stages(model).estimate, clean).nmse_db
        assert guarded <= bare + MOST_GUARD_COST_DB
        for snr_db in channels.scenario.snr_db:
            assert not conduct(model, clean, snr_db).warned, f"a warning at {snr_db} dB SNR"
