import numpy as np
import pytest
import torch

from chanlab.estimators import Budget
from chanlab.estimators.contract import multipath_channels
from chanlab.estimators.families.channelnet import ChannelNet
from chanlab.estimators.families.cnn import Cnn
from chanlab.estimators.families.graphnet import GraphNet
from chanlab.estimators.families.lmmse import Lmmse
from chanlab.estimators.families.ls import LeastSquares
from chanlab.radio import ChannelSet, Scenario
from chanlab.radio.measures import measure


def small(**fields):
    common = {"name": "small", "snr_db": [0, 10], "channel": {"model": "imported"}}
    return Scenario.model_validate({"grid": {"subcarriers": 24}, **common, **fields})


def channels(scenario, count, seed=0):
    return ChannelSet.of(scenario, multipath_channels(scenario, count, seed))


def fitted(family, scenario, steps, settings=None):
    model = family(scenario, settings)
    model.fit(channels(scenario, 100), channels(scenario, 10, seed=1), Budget(steps=steps))
    return model


def test_channelnet_has_the_papers_size():
    model = ChannelNet(small(), ChannelNet.paper)
    statistics = sum(t.size for name, t in model.tensors().items() if "running" in name)
    assert (model.parameters, model.parameters + statistics) == (572_324, 574_244)


def test_cnn_has_about_the_papers_size():
    assert Cnn(small(), Cnn.paper).parameters == pytest.approx(1.04e6, rel=0.01)


@pytest.mark.parametrize("family", [ChannelNet, Cnn])
def test_at_paper_size_every_layer_trains(family):
    # The last layer starts at zero, so the others move from the second step on.
    before, model = family(small(), family.paper), family(small(), family.paper)
    data = channels(small(), 20)
    model.fit(data, data, Budget(steps=2, report=lambda _: True))
    assert not torch.equal(*(list(m.network.parameters())[-2] for m in (before, model)))
    model.loss(model.example(data.draw(np.random.default_rng(0), 2))).backward()
    weights = (p for name, p in model.network.named_parameters() if name.endswith("weight"))
    assert all(weight.grad.any() for weight in weights)


def test_channelnet_trained_on_crops_beats_ls_on_a_wider_band():
    model = fitted(ChannelNet, small(grid={"subcarriers": 72}), 150, {"crop_subcarriers": 24})
    wide = small(grid={"subcarriers": 120})
    test = channels(wide, 20, seed=2)
    ours, ls = (measure(m.estimate, test).nmse_db for m in (model, LeastSquares(wide)))
    assert ours < ls - 3


def test_cnn_starts_from_the_lmmse_estimate():
    seen = channels(small(), 3, seed=2).draw(np.random.default_rng(0), 3).observation
    cnn, lmmse = fitted(Cnn, small(), 1, {"learning_rate": 1e-12}), fitted(Lmmse, small(), 1)
    np.testing.assert_allclose(cnn.estimate(seen).channel, lmmse.estimate(seen).channel, atol=1e-4)


def test_unused_subcarriers_do_not_count_in_the_loss():
    scenario = small(grid={"subcarriers": 24, "unused_subcarriers": [0, 1, 12, 23]})
    model = ChannelNet(scenario, {"snr_weighting": 0})
    batch = channels(scenario, 4).draw(np.random.default_rng(0), 4)
    miss = (model.estimate(batch.observation).channel - batch.truth)[..., scenario.layout().used]
    expected = np.mean(np.abs(miss) ** 2)
    assert model.loss(model.example(batch)).item() == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("family", [ChannelNet, Cnn, GraphNet])
def test_a_long_trajectory_is_estimated_in_pieces(family):
    scenario = small(grid={"subcarriers": 24, "slots": 3}, antennas=3)
    model = fitted(family, scenario, 3)
    seen = channels(scenario, 1, seed=2).draw(np.random.default_rng(0), 1).observation
    whole, sizes = model.estimate(seen).channel, []
    model.chunk_values = 4 * 14 * 24
    model.network.register_forward_pre_hook(lambda _, given: sizes.append(len(given[0])))
    np.testing.assert_allclose(model.estimate(seen).channel, whole, atol=1e-5)
    assert sizes == [4, 4, 1]
