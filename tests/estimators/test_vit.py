from dataclasses import replace

import numpy as np
import pytest
import torch

from chanlab.errors import InputError
from chanlab.estimators import Budget
from chanlab.estimators.contract import multipath_channels
from chanlab.estimators.families.ls import LeastSquares
from chanlab.estimators.families.vit import Vit
from chanlab.estimators.families.vit.features import despread, to_channel, to_series
from chanlab.estimators.families.vit.network import AdaptiveNorm, SubcarrierAttention
from chanlab.radio import ChannelSet, Observation, Scenario, measure


def small(**fields):
    common = {"name": "small", "snr_db": [0, 10], "channel": {"model": "imported"}}
    grid = {"subcarriers": 24, "slots": 2}
    return Scenario.model_validate({"grid": grid, "antennas": 2, **common, **fields})


def channels(scenario, count, seed=0):
    return ChannelSet.of(scenario, multipath_channels(scenario, count, seed))


def noise(*shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(0))


@pytest.fixture(scope="module")
def fitted():
    model = Vit(small(), {"crop_subcarriers": 12, "interpolation": "linear", "batch_size": 8})
    model.fit(channels(small(), 200), channels(small(), 8, seed=1), Budget(steps=60))
    return model


def test_paper_size_counts_and_trains():
    scenario = small(grid={"subcarriers": 12}, antennas=1)
    model = Vit(scenario, {**Vit.paper, "batch_size": 1})
    before, data = model.tensors(), channels(scenario, 2)
    model.fit(data, data, Budget(steps=1))
    assert model.parameters == pytest.approx(3.13e6, rel=0.15)
    after = model.tensors()
    assert all((after[name] != before[name]).any() for name in before if "weight" in name)


def test_series_hold_the_real_parts_and_then_the_imaginary():
    channel = noise(2, 3, 4, 5, 6, 2)
    series = to_series(channel)
    assert torch.equal(series[1 * 3 + 2, 5, 4 + 3], channel[1, 2, 3, :, 5, 1])
    assert torch.equal(to_channel(series, 3), channel)


@pytest.mark.parametrize(("symbols", "subcarriers"), [(2, 3), (3, 1), (9, 13)])
def test_despreading_averages_the_neighbours(symbols, subcarriers):
    series, reach = noise(2, 8, 4, 7), subcarriers // 2
    got = despread(series, symbols, subcarriers)
    assert got.shape == (2, 8, 4, -(-7 // symbols))
    for k, run in np.ndindex(8, got.shape[3]):
        block = series[:, max(k - reach, 0) : k + reach + 1, :, run * symbols : (run + 1) * symbols]
        torch.testing.assert_close(got[:, k, :, run], block.mean(dim=(1, 3)))


def test_attention_reaches_all_of_a_subcarrier_and_no_other():
    attention, tokens = SubcarrierAttention(8, 2), noise(1, 3, 4, 8)
    changed = tokens.clone()
    changed[0, 1, 2, 0] += 5
    moved = (attention(changed) != attention(tokens)).any(dim=3)[0]
    assert moved.tolist() == [[False] * 4, [True] * 4, [False] * 4]


def test_the_condition_scales_and_shifts_each_feature():
    norm, tokens, level = AdaptiveNorm(3, 1), 2 + 5 * noise(2, 4, 2, 3), np.array([[0.5], [-1.0]])
    with torch.no_grad():
        norm.modulation.weight[:, 0] = torch.arange(6)
    got = norm(tokens, torch.tensor(level).float()).detach().numpy()
    for slot, x in enumerate(tokens.numpy()):
        scale, shift = 1 + level[slot] * [0, 1, 2], level[slot] * [3, 4, 5]
        np.testing.assert_allclose(got[slot], (x - x.mean()) / x.std() * scale + shift, atol=1e-5)


@pytest.mark.parametrize(("antennas", "subcarriers"), [(2, 24), (8, 60)])
def test_improves_on_its_coarse_estimate_for_any_array_and_band(fitted, antennas, subcarriers):
    scenario = small(antennas=antennas, grid={"subcarriers": subcarriers})
    test = channels(scenario, 10, seed=2)
    ours, start = (measure(m.estimate, test).nmse_db for m in (fitted, LeastSquares(scenario)))
    assert ours < start - 3


def test_a_large_request_in_pieces_gives_the_same(fitted, monkeypatch):
    seen = channels(small(), 3, seed=2).draw(np.random.default_rng(0), 3).observation
    whole = fitted.estimate(seen).channel
    monkeypatch.setattr(Vit, "chunk_values", 1)
    np.testing.assert_allclose(fitted.estimate(seen).channel, whole, atol=1e-5)


def test_one_symbol_and_one_antenna_are_enough():
    scenario = small(grid={"subcarriers": 12, "symbols": 1}, antennas=1, pilots={"symbols": [0]})
    model, data = Vit(scenario, {"interpolation": "both"}), channels(scenario, 4)
    model.fit(data, data, Budget(steps=2))
    assert measure(model.estimate, data).nmse_db < 0


@pytest.mark.parametrize("ablation", [{"norm": "fixed"}, {"norm": "none"}, {"encoder": "dense"}])
def test_the_ablated_encoders_do_not_adapt_to_the_conditions(fitted, ablation):
    seen = channels(small(), 1).draw(np.random.default_rng(0), 1).observation
    features = fitted.features(fitted.inputs(seen))
    noisier = replace(features, condition=features.condition + 1)
    ablated = Vit(small(), ablation).network.encoder
    assert torch.equal(ablated(features), ablated(noisier))
    assert not torch.equal(fitted.network.encoder(features), fitted.network.encoder(noisier))


def test_training_with_more_pilot_symbols_sees_both_patterns():
    scenario = small(pilots={"symbols": [2, 11]})
    data = channels(scenario, 2)
    rng = np.random.default_rng(0)
    model = Vit(scenario, {"more_pilot_symbols": 2})
    patterns = {model.draw_example(data, rng, 1).inputs.layout.pilot_symbols for _ in range(8)}
    assert patterns == {(2, 11), (2, 5, 8, 11)}
    with pytest.raises(InputError, match="room for 11 pilot symbols"):
        Vit(scenario, {"more_pilot_symbols": 9}).fit(data, data, Budget(steps=8))


def test_other_slot_lengths_are_refused(fitted):
    layout = small(grid={"subcarriers": 24, "symbols": 12}).layout()
    with pytest.raises(InputError, match="only slots of 14 symbols"):
        fitted.estimate(Observation(np.ones((1, 1, 2, 2, 8)), layout))


@pytest.mark.parametrize(
    ("settings", "complaint"),
    [({"heads": 3}, "multiple of heads"), ({"despread_subcarriers": 4}, "must be odd")],
)
def test_sizes_that_do_not_fit_are_refused(settings, complaint):
    with pytest.raises(InputError, match=complaint):
        Vit(small(), settings)
