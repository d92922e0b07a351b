"""What all networks share: front ends, crops, the loss, batches in parts, and devices."""

import json
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.overrides import TorchFunctionMode

from chanlab.estimators import Budget, find_family, load_estimator, save_estimator
from chanlab.estimators.contract import multipath_channels
from chanlab.estimators.exported import ExportedModel
from chanlab.estimators.neural import Crop, batches, training
from chanlab.estimators.neural.crop import random_band, random_slots
from chanlab.estimators.neural.devices import CPU
from chanlab.radio import ChannelSet, Scenario
from chanlab.radio.arrays import from_parts, to_parts

SCENARIO = Scenario.model_validate(
    {
        "name": "small",
        "grid": {"subcarriers": 24, "slots": 4},
        "antennas": 2,
        "snr_db": [0, 10],
        "channel": {"model": "imported"},
    }
)
DATA = ChannelSet.of(SCENARIO, multipath_channels(SCENARIO, 24))
BATCH = DATA.draw(np.random.default_rng(0), 3)
REFINERS = ["cnn", "channelnet", "graphnet", "reflex", "vit", "pfm", "beamnet"]


def fitted(name, settings, **budget):
    model = find_family(name)(SCENARIO, {"batch_size": 2, "guard": False, **settings})
    model.fit(DATA, DATA.take(slice(2)), Budget(**{"steps": 3, **budget}))
    return model


def channel_of(model):
    return model.estimate(BATCH.observation).channel


@pytest.mark.parametrize("name", REFINERS)
def test_every_network_takes_another_front_end(name, tmp_path):
    front_end = "ls" if name in ("cnn", "vit", "pfm") else "lmmse"
    model = fitted(name, {"front_end": front_end, "scale_residual": True, "crop_slots": 1})
    assert model.front_end_name == front_end
    alone = find_family(front_end)(SCENARIO, {"guard": False})
    alone.fit(DATA, DATA.take(slice(2)), Budget())
    np.testing.assert_allclose(channel_of(model.front_end_model()), channel_of(alone), atol=1e-3)

    save_estimator(model, tmp_path)
    np.testing.assert_array_equal(channel_of(load_estimator(tmp_path)), channel_of(model))
    seen = BATCH.observation
    given = (to_parts(seen.values), seen.noise_var.astype(np.float32))
    with torch.no_grad():
        exported, _ = ExportedModel(model, seen.layout, 4)(*map(torch.from_numpy, given))
    np.testing.assert_allclose(from_parts(exported.numpy()), channel_of(model), atol=1e-3)


@pytest.mark.parametrize("name", ["cnn", "channelnet", "graphnet", "reflex", "vit"])
def test_an_untrained_network_gives_its_front_ends_estimate(name):
    model = fitted(name, {"front_end": "lmmse", "learning_rate": 1e-30}, steps=1)
    np.testing.assert_allclose(channel_of(model), channel_of(model.front_end_model()), atol=1e-4)


def test_the_front_end_is_scored_inside_the_same_stages():
    model = fitted("cnn", {"guard": True, "align": True})
    alone = find_family("lmmse")(SCENARIO, {"align": True})
    alone.fit(DATA, DATA.take(slice(2)), Budget())
    np.testing.assert_allclose(channel_of(model.front_end_model()), channel_of(alone), atol=1e-4)


def test_a_stored_front_end_keeps_its_settings_when_the_first_guess_changes(tmp_path, monkeypatch):
    model = fitted("graphnet", {"front_end": "lmmse"})
    save_estimator(model, tmp_path)
    monkeypatch.setattr(find_family("lmmse"), "first_guess", classmethod(lambda *_: {"history": 0}))
    assert load_estimator(tmp_path).front_end.settings == model.front_end.settings


def test_a_cnn_stored_before_the_recipe_loads_as_it_was(tmp_path):
    before = {"adaptive": False, "scale_residual": False}
    model = fitted("cnn", before)
    save_estimator(model, tmp_path)
    description = json.loads((tmp_path / "model.json").read_text())
    for key in (*before, "front_end"):
        del description["settings"][key]
    (tmp_path / "model.json").write_text(json.dumps(description))
    np.testing.assert_array_equal(channel_of(load_estimator(tmp_path)), channel_of(model))


@pytest.mark.parametrize("name", ["cnn", "graphnet", "reflex", "vit", "beamnet"])
def test_a_slot_is_trained_on_as_it_is_estimated(name):
    model = fitted(name, {"front_end": "lmmse"})
    inputs = model.inputs(BATCH.observation)
    crop = Crop(slots=slice(2, 3))
    # Only the power that lmmse assumes differs, where it does not read from the first slot.
    tolerance = 0.05 if name == "vit" else 1e-4
    whole = crop.of(model.forward(inputs))
    torch.testing.assert_close(model.refine(inputs, crop), whole, atol=tolerance, rtol=0)


@pytest.mark.parametrize("name", [name for name in REFINERS if find_family(name).paper])
def test_the_search_space_reaches_the_papers_size(name):
    family = find_family(name)
    space = family.search_space(SCENARIO)
    paper = family(SCENARIO).settings.model_dump() | family.paper
    assert "width" in space
    assert [key for key, values in space.items() if paper[key] not in values] == []


def test_crops_have_their_size_and_reach_every_place():
    rng = np.random.default_rng(0)
    bands = [random_band(rng, 12, 48) for _ in range(500)]
    assert {(band.start, band.stop) for band in bands} == {(k, k + 12) for k in range(37)}
    assert {random_slots(rng, 2, 5, earliest=1).start for _ in range(50)} == {1, 2, 3}
    assert random_band(rng, 0, 48) == random_band(rng, 60, 48) == slice(None)


@pytest.mark.parametrize("rms", [False, True])
def test_the_error_of_a_crop(rms):
    model = find_family("channelnet")(SCENARIO, {"snr_weighting": 0, "rms_loss": rms})
    crop = Crop(slice(1, 3), slice(6, 18), antennas=[1])
    example = replace(model.example(BATCH), crop=crop)
    powers = np.mean(np.abs(BATCH.truth[:, 1:3, 1, :, 6:18]) ** 2, axis=(2, 3))
    expected = np.sqrt(2 * powers * example.inputs.power[:, 1:3]) if rms else powers
    found = example.error(torch.zeros(3, 2, 1, 14, 12, 2))
    assert found.item() == pytest.approx(expected.mean(), rel=1e-4)


def test_a_random_phase_turns_the_pilots_with_the_truth():
    def drawn(random_phase):
        model = find_family("graphnet")(SCENARIO, {"random_phase": random_phase})
        example = model.draw_example(DATA, np.random.default_rng(0), 4)
        return [torch.view_as_complex(each) for each in (example.inputs.pilots, example.truth)]

    (pilots, truth), (turned_pilots, turned_truth) = drawn(False), drawn(True)
    phases = (turned_truth / truth)[:, :1, :1, :1, :1]
    torch.testing.assert_close(turned_pilots, pilots * phases)
    assert phases.angle().std() > 0.5


def test_parts_are_equal_and_fit_the_memory():
    assert batches.part_sizes(10, example_bytes=30, memory_bytes=100) == [2, 2, 3, 3]
    assert batches.part_sizes(3, example_bytes=500, memory_bytes=100) == [1, 1, 1]
    assert batches.part_sizes(8, example_bytes=1, memory_bytes=100) == [8]


def test_a_batch_in_parts_gives_the_step_of_the_whole_batch(monkeypatch):
    def first_gradient():
        model = find_family("graphnet")(SCENARIO, {"batch_size": 7})
        sizes = []
        gradients = []

        def next_trajectories(train, rng, size):
            taken = sum(sizes) - 1  # the first example only shows the memory that one takes
            sizes.append(size)
            return model.example(next(train.take(np.arange(size) + taken).at_snr(5)))

        def note(parameters, norm):
            gradients.extend(parameter.grad.clone() for parameter in parameters)

        model.draw_example = next_trajectories
        monkeypatch.setattr(torch.nn.utils, "clip_grad_norm_", note)
        model.fit(DATA, DATA, Budget(steps=1))
        return sizes[1:], gradients

    whole_sizes, whole = first_gradient()
    monkeypatch.setattr(training, "batch_bytes", lambda device: 5e6)
    part_sizes, in_parts = first_gradient()
    assert whole_sizes == [7]
    assert len(set(part_sizes)) == 2
    torch.testing.assert_close(in_parts, whole)


def test_delaynet_takes_a_large_batch_in_parts(monkeypatch):
    model = find_family("delaynet")(SCENARIO, {"batch_size": 5, "stages": 2, "bins": 64})
    sizes = []
    draw = model.draw_example
    model.draw_example = lambda train, rng, size: sizes.append(size) or draw(train, rng, size)
    monkeypatch.setattr(training, "batch_bytes", lambda device: 1)
    model.fit(DATA, DATA.take(slice(2)), Budget(steps=1))
    assert sizes[1:] == [1] * 5


class MetaGivesOnes(TorchFunctionMode):
    """The device `meta` has no values to read back. Like a GPU, it refuses the CPU's tensors."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        if function in (torch.Tensor.item, torch.Tensor.cpu) and args[0].is_meta:
            return function(torch.ones_like(args[0], device="cpu"))
        if function is torch.Tensor.to and args[0].is_meta and args[1:2] == (CPU,):
            return torch.ones_like(args[0], device="cpu")
        return function(*args, **(kwargs or {}))


@pytest.mark.filterwarnings("ignore:.*meta parameter")
@pytest.mark.parametrize("name", [*REFINERS, "delaynet"])
def test_a_fit_runs_on_another_device_and_ends_on_the_cpu(name):
    states = []
    settings = {} if name == "delaynet" else {"front_end": "lmmse"}
    fitted(name, settings, save=states.append)
    with MetaGivesOnes():
        model = fitted(
            name, settings, steps=6, device="meta", resume=states[-1], save=states.append
        )
        with model.on_device("meta"):
            assert all(parameter.is_meta for parameter in model.network.parameters())
            assert channel_of(model).shape == BATCH.truth.shape
    assert all(parameter.is_cpu for parameter in model.network.parameters())
