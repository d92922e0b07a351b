"""A fit that is cut off, or given more, goes on from its state."""

import json

import numpy as np
import pytest
from safetensors.numpy import load, save

from chanlab.errors import InputError
from chanlab.estimators import Budget, find_family
from chanlab.estimators.contract import multipath_channels
from chanlab.estimators.families.lmmse import Lmmse
from chanlab.estimators.neural import batches
from chanlab.estimators.neural.state import TrainingState
from chanlab.platform import shards
from chanlab.radio import ChannelSet, Scenario, measure

SCENARIO = Scenario.model_validate(
    {
        "name": "small",
        "grid": {"subcarriers": 24, "slots": 3},
        "antennas": 2,
        "snr_db": [0, 10],
        "channel": {"model": "imported"},
    }
)
CHANNELS = ChannelSet.of(SCENARIO, multipath_channels(SCENARIO, 120))
TRAIN = CHANNELS.take(slice(100))
VALIDATION = CHANNELS.take(slice(100, None))
PHASES = {"adaptation_share": 2, "phase1_share": 4, "phase2_share": 4, "interpolation": "both"}


def fit(name, settings=None, **budget):
    """The model, and the states that it saved."""
    states = []
    model = find_family(name)(SCENARIO, {"batch_size": 2, **(settings or {})})
    model.fit(TRAIN, VALIDATION, Budget(seed=5, save=states.append, **budget))
    return model, states


def position(state):
    return TrainingState.from_bytes(state).position


def assert_same(model, other):
    np.testing.assert_equal(model.tensors(), other.tensors())


@pytest.mark.parametrize(
    ("name", "settings", "cuts"),
    [
        ("cnn", {}, [2, 9]),
        ("channelnet", {}, [6]),  # batch statistics
        ("pfm", PHASES, [0, 1, 3, 5, 7]),  # within each phase, and at their ends
        ("delaynet", {"stages": 2, "width": 4}, [6]),  # its own draw
    ],
)
def test_a_continued_fit_has_the_weights_of_an_unbroken_one(name, settings, cuts, monkeypatch):
    unbroken, states = fit(name, settings, steps=10)
    assert [position(state).step for state in states] == list(range(1, 11))
    for cut in cuts:
        continued, later = fit(name, settings, steps=10, resume=states[cut])
        assert len(later) == 9 - cut
        assert_same(continued, unbroken)
    monkeypatch.setattr(batches, "prefetches", lambda device: True)
    ahead, states = fit(name, settings, steps=10)
    assert_same(ahead, unbroken)
    assert_same(fit(name, settings, steps=10, resume=states[cuts[0]])[0], unbroken)


def test_a_fit_that_its_report_stops_has_saved_that_step():
    seen = []
    _, states = fit("cnn", steps=20, report=lambda checkpoint: seen.append(checkpoint) or False)
    assert position(states[-1]).step == seen[0].step < 20
    assert_same(fit("cnn", steps=20, resume=states[-1])[0], fit("cnn", steps=20)[0])


def test_a_larger_budget_trains_on_and_gains_about_as_much_as_an_unbroken_fit():
    settings = {"batch_size": 4}
    short, states = fit("graphnet", settings, steps=40)
    promoted, later = fit("graphnet", settings, steps=120, resume=states[-1])
    assert [position(later[end]).step for end in (0, -1)] == [48, 120]
    whole, _ = fit("graphnet", settings, steps=120)
    before, after, best = (
        measure(m.estimate, VALIDATION).nmse_db for m in (short, promoted, whole)
    )
    # So short a fit varies by a fifth of that gain from seed to seed.
    assert before - after > 0.6 * (before - best) > 0.5


def test_a_larger_budget_takes_up_earlier_phases_but_not_the_pretraining():
    _, states = fit("pfm", PHASES, steps=3)
    _, later = fit("pfm", PHASES, steps=20, resume=states[-1])
    phases = {position(state).step: position(state).phase for state in later}
    assert (phases[4], phases[12], phases[14]) == (1, 1, 2)


def test_a_budget_that_is_spent_gives_the_saved_model():
    model, states = fit("graphnet", steps=10)
    again, later = fit("graphnet", steps=5, resume=states[-1])
    assert not later
    for ours, theirs in zip(again.network.parameters(), model.network.parameters(), strict=True):
        assert ours.equal(theirs)


def test_front_ends_are_not_fitted_again(monkeypatch):
    _, states = fit("pfm", steps=4)
    monkeypatch.setattr(Lmmse, "fit", lambda *_: pytest.fail("fitted again"))
    fit("pfm", steps=6, resume=states[-1])


def test_a_network_that_prepare_fits_has_no_part_in_the_state():
    class Stacked(find_family("graphnet")):
        def prepare(self, train, validation, budget):
            find_family("channelnet")(SCENARIO).fit(train, validation, budget)

    states = []
    unbroken = Stacked(SCENARIO)
    unbroken.fit(TRAIN, VALIDATION, Budget(steps=2, save=states.append))
    continued = Stacked(SCENARIO)
    continued.fit(TRAIN, VALIDATION, Budget(steps=2, resume=states[0]))
    assert len(states) == 2
    assert_same(continued, unbroken)


def test_trials_on_a_stored_dataset_share_their_front_end(tmp_path, monkeypatch):
    shards.write_shard(tmp_path, 0, CHANNELS.source)
    splits = shards.split_8_1_1(len(CHANNELS), 0)
    shards.write_index(tmp_path, SCENARIO.trajectory_shape, CHANNELS.conditions, splits)
    fits = []
    lmmse_fit = Lmmse.fit
    monkeypatch.setattr(Lmmse, "fit", lambda *given: fits.append(1) or lmmse_fit(*given))

    def trial(settings, rows=slice(None)):
        data = shards.Shards.open(tmp_path)
        train = data.split(SCENARIO, "train").take(rows)
        model = find_family("cnn")(SCENARIO, settings)
        model.fit(train, data.split(SCENARIO, "validation"), Budget(steps=1))
        return model.front_end

    assert_same(trial({"width": 4}), trial({"width": 8}))
    assert len(fits) == 1
    trial({}, slice(50))
    trial({"align": True})
    trial({"lmmse_form": "time-frequency"})
    assert len(fits) == 4


def test_a_state_that_does_not_fit_is_refused():
    state = fit("graphnet", steps=1)[1][-1]
    with pytest.raises(InputError, match="has width 16, not 8"):
        fit("graphnet", {"width": 8}, steps=2, resume=state)
    with pytest.raises(InputError, match="one of graphnet, not of cnn"):
        fit("cnn", steps=2, resume=state)
    with pytest.raises(InputError, match="damaged"):
        fit("graphnet", steps=2, resume=state[:-9])
    tensors = load(state)
    facts = json.loads(tensors["facts"].tobytes()) | {"format": 2}
    tensors["facts"] = np.frombuffer(json.dumps(facts).encode(), np.uint8)
    with pytest.raises(InputError, match=r"format 2.*upgrade"):
        fit("graphnet", steps=2, resume=save(tensors))
