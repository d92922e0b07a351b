"""The kernel against PyTorch and NumPy, on seeded random layouts and impairments."""

import copy
import logging
import pickle
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

from chanlab.estimators import Budget
from chanlab.estimators.contract import multipath_channels
from chanlab.estimators.families.delaynet.sampling import random_channel
from chanlab.estimators.kernel import library
from chanlab.estimators.kernel.estimator import estimate_with
from chanlab.radio import ChannelSet, Observation
from chanlab.radio.arrays import energy, to_db, white_noise
from chanlab.radio.layout import PilotLayout

SYMBOLS = ((2,), (2, 11), (2, 11), (2, 3), (2, 7, 11), (2, 3, 10, 11), (0, 1, 2, 6, 9, 13))
# The period and the offsets of both DM-RS types and of some of their ports, and other combs.
COMBS = ((2, (0,)), (2, (1,)), (6, (0, 1)), (6, (2, 3)), (1, (0,)), (4, (1,)), (12, (5,)))
MODELS = [
    ("delaynet", {"bins": 64, "stages": 2, "width": 4, "profiles": False}),
    ("delaynet", {"bins": 128, "stages": 3, "width": 7}),
    ("delaynet", {"bins": 256, "stages": 2, "width": 8, "guard": False}),
    ("delaynet", {}),
    ("fir", {}),
    ("fir", {"in_time": "average", "guard": False}),
]


def one_of(rng, options):
    return options[rng.integers(len(options))]


def random_layout(rng):
    rb = one_of(rng, (1, 2, 3, 5, 11, 17, 25, 51, 70))
    subcarriers = 12 * rb - one_of(rng, (0, 0, 0, 5))
    antennas = one_of(rng, (1, 2, 3, 4, 9, 16) if rb < 20 else (1, 2, 4))
    period, offsets = one_of(rng, COMBS)
    pilots = [k for k in range(subcarriers) if k % period in offsets]
    unused = tuple(pilots[4:7]) if len(pilots) > 20 and rng.uniform() < 0.2 else ()
    layout = PilotLayout(
        subcarriers=subcarriers,
        symbols=14,
        scs_khz=30,
        array_shape=(1, antennas, 1),
        pilot_symbols=one_of(rng, SYMBOLS),
        pilot_subcarriers=(tuple(k for k in pilots if k not in unused),) * antennas,
        unused_subcarriers=unused,
        cyclic_prefix_ns=one_of(rng, (None, None, None, 8333, 1200)),
    )
    return layout.with_precoder_groups(one_of(rng, (0, 0, 0, 4)) if rb < 20 else 0, first_rb=1)


def random_observation(rng, layout):
    """Offsets; and by chance an interferer, a spur, a jump, scrambling or a wrong noise_var."""
    k = np.arange(layout.subcarriers)
    turn = rng.uniform(-0.2, 0.2) * np.arange(layout.symbols)[:, None]
    channel = random_channel(layout, rng) * np.exp(1j * turn)
    noise_var = 10 ** rng.uniform(-3.5, 0.5)
    variance = np.full(len(k), noise_var)
    trouble = one_of(rng, ("", "", "interferer", "spur", "jump", "scrambling", "noise"))
    if trouble == "interferer":
        variance[len(k) // 3 : len(k) // 2] *= 100
    if trouble == "spur":
        variance[layout.pilot_subcarriers[0][-1]] += 10
    if trouble == "jump":
        channel = channel * 1j ** (k // 17)
    if trouble == "noise":
        variance *= 6
    values = layout.at_pilots(
        (channel + variance**0.5 * white_noise(rng, channel.shape))[None, None]
    )
    if trouble == "scrambling":
        values = values * 1j ** rng.integers(4, size=values.shape[-2:])
    scale = 10 ** rng.uniform(-6, 6)
    given = noise_var * scale**2 if rng.uniform() < 0.7 else None
    return Observation(values * scale, layout, given, descrambled=rng.uniform() < 0.5)


def difference_db(found, expected):
    return to_db(energy(found - expected + 0j, 0) / energy(expected + 0 * found + 0j, 0))


def assert_alike(found, expected):
    assert found.warnings == expected.warnings
    assert difference_db(found.channel, expected.channel) < -50
    assert difference_db(found.error_var, expected.error_var) < -30
    np.testing.assert_allclose(found.noise_var, expected.noise_var, rtol=1e-2)


@pytest.mark.parametrize("seed", range(len(MODELS)))
def test_the_kernel_is_the_same_function(shaken, seed):
    family, settings = MODELS[seed]
    model = shaken(family, **settings)
    rng = np.random.default_rng(seed)
    kinds = set()
    for _ in range(40):
        seen = random_observation(rng, random_layout(rng))
        found = estimate_with(model.kernel(model.settings.guard), seen)
        assert_alike(found, model.uncompiled().estimate(seen))
        kinds |= {warning.partition(":")[0] for warning in found.warnings}
    assert kinds == ({"misfit", "noise", "scrambling"} if model.settings.guard else set())


@pytest.fixture
def seen():
    layout = PilotLayout(96, 14, 30, (1, 2, 1), (2, 11), (tuple(range(0, 96, 2)),) * 2)
    rng = np.random.default_rng(0)
    channel = np.stack([random_channel(layout, rng) for _ in range(6)]).reshape(2, 3, 2, 14, 96)
    return Observation(layout.observe(channel, np.full(2, 0.05), rng), layout, 0.05)


@pytest.mark.parametrize("family", ["delaynet", "fir"])
def test_what_one_call_cannot_take_is_estimated_all_the_same(shaken, seen, family):
    model = shaken(family)
    layout = seen.layout
    ports = replace(layout, pilot_subcarriers=(tuple(range(0, 96, 2)), tuple(range(1, 96, 2))))
    array = replace(layout, array_shape=(1, 18, 1), pilot_subcarriers=layout.pilot_subcarriers * 9)
    many = seen.values.repeat(9, axis=2) + 0.2 * white_noise(np.random.default_rng(1), (18, 2, 48))
    for other in (
        Observation(seen.values, layout),
        Observation(seen.values, ports, 0.05),
        Observation(many, array, 0.09),
        Observation(seen.values, replace(layout, symbols=20), 0.05),
        Observation(seen.values * 1e-25, layout, 0.05e-50),
    ):
        assert_alike(model.estimate(other), model.uncompiled().estimate(other))


def test_a_subclass_runs_its_own_code(shaken, seen):
    fir = shaken("fir", guard=False)

    class Halved(type(fir)):
        def estimate_normalised(self, observation, noise_var):
            channel, error_var = super().estimate_normalised(observation, noise_var)
            return channel / 2, error_var

    found = Halved(fir.scenario, {"guard": False}).estimate(seen)
    np.testing.assert_allclose(2 * found.channel, fir.estimate(seen).channel, atol=1e-4)


def test_threads_share_a_model(shaken, seen):
    model = shaken("delaynet", bins=128)
    inputs = [Observation(seen.values, seen.layout, 0.01 * (n + 1)) for n in range(24)]
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(model.estimate, inputs))
    for found, each in zip(together, inputs, strict=True):
        np.testing.assert_array_equal(found.channel, model.estimate(each).channel)


def test_the_kernel_follows_the_weights(shaken, seen):
    model = shaken("delaynet", bins=64)
    tensors = model.tensors()
    before = model.estimate(seen)
    channels = ChannelSet.of(model.scenario, multipath_channels(model.scenario, 2))
    model.fit(channels, channels, Budget(steps=1))
    assert_alike(model.estimate(seen), model.uncompiled().estimate(seen))
    model.load_tensors(tensors)
    for same in (model, copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        np.testing.assert_array_equal(same.estimate(seen).channel, before.channel)


@pytest.mark.parametrize("problem", ["was not built", "is older than its source"])
def test_without_the_library_one_line_says_so(shaken, seen, monkeypatch, tmp_path, caplog, problem):
    model = shaken("delaynet", bins=64)
    expected = model.estimate(seen)
    if problem != "was not built":
        for built in library.SOURCE.glob("libchanlab.*"):
            (tmp_path / built.name).symlink_to(built)
    monkeypatch.setattr(library, "SOURCE", tmp_path)
    library.installed_library.cache_clear()
    try:
        with caplog.at_level(logging.WARNING):
            for _ in range(2):
                assert_alike(model.estimate(seen), expected)
    finally:
        library.installed_library.cache_clear()
    assert [problem in message for message in caplog.messages] == [True]
