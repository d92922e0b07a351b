"""The backbone against NumPy, on generated weights with the keys of TimesFM 1.0."""

import sys
from pathlib import Path

import numpy as np
import pytest
import torch

from chanlab.errors import InputError, NotFoundError
from chanlab.estimators import Budget, load_estimator, save_estimator
from chanlab.estimators.contract import multipath_channels
from chanlab.estimators.families.pfm import Pfm
from chanlab.estimators.families.pfm.backbone import Backbone
from chanlab.estimators.families.pfm.checkpoint import find_checkpoint, is_hub_name, load_checkpoint
from chanlab.radio import ChannelSet, Scenario

NARROW = {"backbone_width": 8, "backbone_heads": 2}
SCENARIO = Scenario.model_validate(
    {
        "name": "small",
        "snr_db": [10],
        "channel": {"model": "imported"},
        "grid": {"subcarriers": 12, "slots": 2},
    }
)
DATA = ChannelSet.of(SCENARIO, multipath_channels(SCENARIO, 2))


def timesfm_weights(width, heads, layers):
    linear = {
        "input_ff_layer.hidden_layer.0": (width, 64),
        "input_ff_layer.residual_layer": (width, 64),
        "input_ff_layer.output_layer": (width, width),
        "horizon_ff_layer.hidden_layer.0": (width, width),
        "horizon_ff_layer.residual_layer": (128 * 10, width),
        "horizon_ff_layer.output_layer": (128 * 10, width),
    }
    shapes = {"freq_emb.weight": (3, width)}
    for number in range(layers):
        layer = f"stacked_transformer.layers.{number}"
        linear[f"{layer}.self_attn.qkv_proj"] = (3 * width, width)
        for name in ("self_attn.o_proj", "mlp.gate_proj", "mlp.down_proj"):
            linear[f"{layer}.{name}"] = (width, width)
        for name in ("input_layernorm.weight", "mlp.layer_norm.weight", "mlp.layer_norm.bias"):
            shapes[f"{layer}.{name}"] = (width,)
        shapes[f"{layer}.self_attn.scaling"] = (width // heads,)
    for name, shape in linear.items():
        shapes |= {f"{name}.weight": shape, f"{name}.bias": shape[:1]}
    generator = torch.Generator().manual_seed(0)
    return {
        name: torch.randn(shape, generator=generator) / (shape[1] ** 0.5 if shape[1:] else 1)
        for name, shape in shapes.items()
    }


def timesfm_hidden(weights, series, heads):
    """The last patch's state after two layers, for one series, one head and patch at a time."""

    def w(name):
        return weights[name].numpy()

    def dense(name, x):
        return x @ w(f"{name}.weight").T + w(f"{name}.bias")

    missing = np.ones(-len(series) % 32, np.float32)
    values = np.r_[0 * missing, (series - series.mean()) / series.std()].reshape(-1, 32)
    patches = np.hstack([values, np.r_[missing, 0 * series].reshape(-1, 32)])
    inner = dense("input_ff_layer.hidden_layer.0", patches)
    x = dense("input_ff_layer.output_layer", inner / (1 + np.exp(-inner)))
    x += dense("input_ff_layer.residual_layer", patches) + w("freq_emb.weight")[0]
    half, size = x.shape[1] // 2, x.shape[1] // heads
    angles = np.outer(range(len(x)), np.exp(-np.arange(half) * np.log(1e4) / (half - 1)))
    x += np.hstack([np.sin(angles), np.cos(angles)])
    for layer in ("stacked_transformer.layers.0", "stacked_transformer.layers.1"):
        y = x / np.sqrt((x**2).mean(1, keepdims=True) + 1e-6) * w(f"{layer}.input_layernorm.weight")
        q, k, v = np.split(dense(f"{layer}.self_attn.qkv_proj", y), 3, axis=1)
        scale = np.log1p(np.exp(w(f"{layer}.self_attn.scaling"))) * 1.442695 / np.sqrt(size)
        heard = np.empty_like(x)
        for head, now in np.ndindex(heads, len(x)):
            own = slice(head * size, (head + 1) * size)
            scores = np.exp(k[: now + 1, own] @ (q[now, own] * scale))
            heard[now, own] = scores / scores.sum() @ v[: now + 1, own]
        x += dense(f"{layer}.self_attn.o_proj", heard)
        y = (x - x.mean(1, keepdims=True)) / np.sqrt(x.var(1, keepdims=True) + 1e-6)
        y = y * w(f"{layer}.mlp.layer_norm.weight") + w(f"{layer}.mlp.layer_norm.bias")
        x += dense(f"{layer}.mlp.down_proj", dense(f"{layer}.mlp.gate_proj", y).clip(0))
    return x[-1]


def narrow_backbone(layers=2, width=8):
    return Backbone(patch=32, width=width, layers=layers, heads=2)


@pytest.fixture
def narrow(tmp_path):
    """Three layers, of which two are used."""
    torch.save(timesfm_weights(8, 2, layers=3), tmp_path / "torch_model.ckpt")
    return tmp_path / "torch_model.ckpt"


def test_the_published_shapes_compute_what_numpy_does(tmp_path):
    weights = timesfm_weights(1280, 16, layers=2)
    torch.save(weights, tmp_path / "torch_model.ckpt")
    backbone = Backbone(patch=32, width=1280, layers=2, heads=16)
    load_checkpoint(backbone, str(tmp_path))
    assert sum(p.numel() for p in backbone.parameters()) == 21_493_920
    for symbols in (14, 32, 70):
        series = np.random.default_rng(symbols).normal(3, 2, (2, symbols)).astype(np.float32)
        got = backbone(torch.from_numpy(series)).hidden.detach().numpy()
        expected = [timesfm_hidden(weights, one, heads=16) for one in series]
        np.testing.assert_allclose(got, expected, atol=1e-3)


def test_the_forecast_is_the_mean_that_the_checkpoints_head_gives(narrow):
    model = Pfm(SCENARIO, {"checkpoint": str(narrow)})
    model.prepare(DATA, DATA, Budget())
    series = np.random.default_rng(0).normal(3, 2, 14).astype(np.float32)
    weights = timesfm_weights(8, 2, layers=3)

    def dense(name, x):
        layer = f"horizon_ff_layer.{name}"
        return weights[f"{layer}.weight"].numpy() @ x + weights[f"{layer}.bias"].numpy()

    hidden = timesfm_hidden(weights, series, heads=2)
    inner = dense("hidden_layer.0", hidden)
    outputs = dense("output_layer", inner / (1 + np.exp(-inner))) + dense("residual_layer", hidden)
    expected = series.mean() + series.std() * outputs.reshape(128, 10)[:14, 0]
    got = model.network.forecast(torch.from_numpy(series[None]))[0].detach()
    np.testing.assert_allclose(got, expected, atol=1e-3)


def test_a_head_of_another_width_is_left_out_with_a_warning(narrow):
    model = Pfm(SCENARIO, {"checkpoint": str(narrow), "fusion_width": 5})
    with pytest.warns(UserWarning, match="output block starts from random weights"):
        model.prepare(DATA, DATA, Budget())


def test_a_fit_starts_from_it_and_the_saved_model_does_without(narrow, tmp_path, monkeypatch):
    frozen = {"adaptation_share": 0, "phase1_share": 0}
    model = Pfm(SCENARIO, {"checkpoint": str(narrow), **NARROW, **frozen})
    model.fit(DATA, DATA, Budget(steps=2))
    published = timesfm_weights(8, 2, layers=3)
    for key, tensor in model.network.backbone.state_dict().items():
        assert torch.equal(tensor, published[key])
    save_estimator(model, tmp_path / "model")
    narrow.unlink()
    monkeypatch.setenv("CHANLAB_TIMESFM", "/nowhere")
    seen = DATA.draw(np.random.default_rng(0), 1).observation
    loaded = load_estimator(tmp_path / "model")
    np.testing.assert_array_equal(loaded.estimate(seen).channel, model.estimate(seen).channel)


def test_the_variable_gives_a_sweep_the_checkpoint_and_its_sizes(narrow, monkeypatch):
    assert "patch" in Pfm.search_space(SCENARIO)
    monkeypatch.chdir(narrow.parent)
    monkeypatch.setenv("CHANLAB_TIMESFM", narrow.name)
    guess = Pfm.first_guess(SCENARIO)
    assert (guess["checkpoint"], guess["backbone_width"], guess["patch"]) == (str(narrow), 1280, 32)
    assert not {"patch", "backbone_width"} & set(Pfm.search_space(SCENARIO))


def test_a_hub_name_is_found_in_the_hubs_cache(narrow, tmp_path, monkeypatch):
    constants = pytest.importorskip("huggingface_hub.constants")
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", True)
    monkeypatch.setattr(constants, "HF_HUB_CACHE", str(tmp_path / "hub"))
    model, commit = tmp_path / "hub" / "models--someone--timesfm", "0" * 40
    (model / "snapshots" / commit).mkdir(parents=True)
    (model / "refs").mkdir()
    (model / "refs" / "main").write_text(commit)
    cached = narrow.rename(model / "snapshots" / commit / narrow.name)
    assert find_checkpoint("someone/timesfm") == cached
    with pytest.raises(NotFoundError, match="someone/other from the Hugging Face Hub"):
        find_checkpoint("someone/other")


def test_a_hub_name_without_the_extra_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "huggingface_hub", None)
    with pytest.raises(InputError, match=r"extra \[hub\]"):
        find_checkpoint("someone/timesfm")


@pytest.mark.parametrize("path", ["weights/typo", "other/model.ckpt", "/a/b", "./a", "~/a", "a"])
def test_a_mistyped_path_is_not_sent_to_the_hub(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "weights").mkdir()
    assert not is_hub_name(path)
    with pytest.raises(NotFoundError, match="no TimesFM checkpoint at"):
        find_checkpoint(path)


@pytest.mark.parametrize(
    ("sizes", "complaint"),
    [({"layers": 4}, "no tensor stacked_transformer.layers.3"), ({"width": 16}, r"is \(8, 64\)")],
)
def test_weights_of_other_sizes_are_refused(narrow, sizes, complaint):
    with pytest.raises(InputError, match=complaint):
        load_checkpoint(narrow_backbone(**sizes), str(narrow))


@pytest.mark.parametrize("damage", ["cut short", "empty", "a web page", "an object"])
def test_anything_but_tensors_is_refused(narrow, damage):
    contents = {"cut short": narrow.read_bytes()[:999], "empty": b"", "a web page": b"<html>"}
    if damage in contents:
        narrow.write_bytes(contents[damage])
    else:
        torch.save({**timesfm_weights(8, 2, layers=2), "origin": Path("x")}, narrow)
    with pytest.raises(InputError, match="damaged, or holds more than tensors"):
        load_checkpoint(narrow_backbone(), str(narrow))
