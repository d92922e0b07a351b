from dataclasses import replace

import numpy as np
import pytest
import torch

from chanlab.errors import InputError
from chanlab.estimators import Budget
from chanlab.estimators.contract import multipath_channels
from chanlab.estimators.families.pfm import Pfm
from chanlab.estimators.families.pfm.backbone import Backbone
from chanlab.estimators.neural import Crop, Trainer
from chanlab.radio import ChannelSet, Observation, Scenario, measure


def small(slots=3, subcarriers=12, **fields):
    common = {"name": "small", "snr_db": [0, 5], "channel": {"model": "imported"}}
    grid = {"subcarriers": subcarriers, "slots": slots}
    return Scenario.model_validate({"grid": grid, "antennas": 2, **common, **fields})


def channels(scenario, count, seed=0):
    return ChannelSet.of(scenario, multipath_channels(scenario, count, seed))


def moved(before, after):
    """The modules, two levels down, whose weights differ."""
    changed = (name.split(".") for name in before if not torch.equal(before[name], after[name]))
    return {path[1] if path[0] == "pilot" else path[0] for path in changed}


@pytest.fixture(scope="module")
def fitted():
    model = Pfm(small())
    model.fit(channels(small(), 200), channels(small(), 8, seed=1), Budget(steps=200))
    return model


def test_paper_size_counts_and_trains():
    scenario = small(slots=2, antennas=1, snr_db=[5])
    only_phase1 = {"adaptation_share": 0, "phase2_share": 0, "batch_size": 1}
    model, data = Pfm(scenario, {**Pfm.paper, **only_phase1}), channels(scenario, 1)
    before = model.network.state_dict()
    model.fit(data, data, Budget(steps=1))
    assert model.parameters == pytest.approx(24e6, rel=0.15)
    assert moved(before, model.network.state_dict()) == {"backbone", "encoder", "decoder", "output"}


def test_a_patch_never_sees_later_ones():
    backbone = Backbone(patch=4, width=8, layers=2, heads=2)
    series = torch.randn(1, 14, generator=torch.Generator().manual_seed(0))
    changed = series.clone()
    changed[0, 6] += 1  # two symbols of padding come first, so this is in the third patch
    differs = (backbone.read(series) != backbone.read(changed)).any(dim=2)
    assert differs.tolist() == [[False, False, True, True]]


def test_the_forecast_follows_each_series_level_and_size():
    network = Pfm(small(), {"residual": False}).network
    history = torch.randn(1, 3, 2, 14, generator=torch.Generator().manual_seed(0))
    size, level = torch.arange(1.0, 7).view(1, 3, 2, 1), torch.arange(6.0).view(1, 3, 2, 1)
    expected = size * network.forecast(history) + level
    torch.testing.assert_close(network.forecast(size * history + level), expected)


@pytest.mark.parametrize("subcarriers", [1, 9, 12])
def test_a_stride_changes_nothing_where_the_state_is_linear_over_frequency(subcarriers):
    """Series that differ only in size have one hidden state, which is scaled by that size."""
    every, strided = (Pfm(small(), {"residual": False, "backbone_stride": n}) for n in (1, 4))
    seen = channels(small(), 1).draw(np.random.default_rng(0), 1).observation
    features = every.features(every.inputs(seen)).cut(band=slice(subcarriers))
    tokens = every.network.pilot.encoder(features)
    sizes = torch.arange(1.0, subcarriers + 1).view(1, -1, 1, 1)
    history = sizes * torch.randn(3, 1, 4, 14, generator=torch.Generator().manual_seed(0))
    fused = [model.network.fuse(history, tokens, features) for model in (every, strided)]
    torch.testing.assert_close(*fused, atol=1e-4, rtol=1e-4)


def test_each_phase_trains_its_own_part_for_its_share(monkeypatch):
    phases, run = [], Trainer.run

    def watched(trainer, loss, **options):
        network = trainer.model.network
        before = {name: tensor.clone() for name, tensor in network.state_dict().items()}
        run(trainer, loss, **options | {"validate": False})
        phases.append((trainer.step, moved(before, network.state_dict())))

    monkeypatch.setattr(Trainer, "run", watched)
    shares = {"adaptation_share": 1, "phase1_share": 2, "phase2_share": 1, "batch_size": 2}
    Pfm(small(), shares).fit(channels(small(), 4), channels(small(), 2), Budget(steps=12))
    rest = {"encoder", "decoder", "output", "gate"}
    assert phases == [(3, {"backbone", "output"}), (9, {"backbone", *rest}), (12, rest)]


def test_the_histories_of_training_come_from_earlier_pilots_alone(fitted):
    batch = channels(small(slots=2), 4).draw(np.random.default_rng(0), 4)
    seen = batch.observation
    later = seen.values * np.array([1, -1j])[:, None, None, None]
    other = replace(batch, observation=Observation(later, seen.layout, seen.noise_var))
    histories = [
        fitted.training_history(replace(fitted.example(each), crop=Crop(slots=slice(1, 2))))
        for each in (batch, other, replace(batch, truth=0 * batch.truth))
    ]
    torch.testing.assert_close(histories[1], histories[0])
    torch.testing.assert_close(histories[2], histories[0])


@pytest.mark.parametrize(("antennas", "subcarriers"), [(2, 12), (8, 24)])
def test_history_helps_in_every_later_slot_of_any_array(fitted, antennas, subcarriers):
    test = channels(small(10, subcarriers, antennas=antennas), 24, seed=2)

    def slot_by_slot(seen):
        alone = Observation(
            seen.values.reshape(-1, 1, *seen.values.shape[2:]), seen.layout, seen.noise_var.ravel()
        )
        estimate = fitted.estimate(alone)
        return replace(
            estimate, channel=estimate.channel.reshape(-1, 10, antennas, 14, subcarriers)
        )

    gain = measure(slot_by_slot, test).by_slot_db - measure(fitted.estimate, test).by_slot_db
    assert gain[0] == pytest.approx(0, abs=1e-3)
    assert (gain[1:] > 0.5).all()


def test_the_recursion_stays_bounded_over_the_longest_request(fitted):
    by_slot = measure(fitted.estimate, channels(small(slots=64), 12, seed=2), [5]).by_slot_db
    assert by_slot[-16:].mean() < by_slot[1:17].mean() + 1


def test_single_slots_are_refused_before_any_fit():
    assert "use vit" in Pfm.why_not(small(slots=1))


@pytest.mark.parametrize(
    ("settings", "complaint"),
    [
        ({"backbone_heads": 3}, "multiple of backbone_heads"),
        ({"phase1_share": 0, "phase2_share": 0}, "nothing learns to fuse"),
    ],
)
def test_settings_that_cannot_train_are_refused(settings, complaint):
    with pytest.raises(InputError, match=complaint):
        Pfm(small(), settings)
