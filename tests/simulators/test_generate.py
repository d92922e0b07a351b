import hashlib
import subprocess
import sys

import numpy as np
import pytest
import torch

from chanlab.errors import InputError
from chanlab.radio import load_scenario
from chanlab.radio.scenario_file import parse_scenario, preset_names
from chanlab.simulators import simulate

DEMO = load_scenario("demo")


def changed(**fields):
    return parse_scenario(DEMO.model_dump() | fields)


def digest(scenario, count=3, shard=0):
    channels, conditions = simulate(scenario, count, shard)
    return hashlib.sha256(channels.tobytes() + conditions.tobytes()).hexdigest()


@pytest.mark.parametrize("name", preset_names())
def test_every_preset_gives_its_shape_and_one_record_each(name):
    scenario = load_scenario(name)
    channels, conditions = simulate(scenario, 2)
    assert channels.shape == (2, *scenario.trajectory_shape)
    assert channels.dtype == np.complex64
    assert np.isfinite(channels).all()
    assert conditions.shape == (2,)
    assert not conditions.dtype.hasobject
    assert simulate(scenario, 1, shard=1)[1].dtype == conditions.dtype


def test_seed_and_shard_decide_the_values():
    digests = {digest(DEMO), digest(DEMO, shard=1), digest(changed(seed=1))}
    assert len(digests) == 3


def test_a_larger_shard_begins_with_the_same_trajectories():
    for few, many in zip(simulate(DEMO, 35), simulate(DEMO, 70), strict=True):
        np.testing.assert_array_equal(few, many[:35])


def test_name_pilots_and_snr_do_not():
    other = changed(name="other", pilots={"symbols": [3], "offsets": [2]}, snr_db=[7])
    assert digest(other) == digest(DEMO)


def test_a_new_process_with_more_threads_gives_the_same_bits():
    code = """
import hashlib, sys
from chanlab.radio import load_scenario
from chanlab.simulators import simulate
assert not {"torch", "sionna"} & set(sys.modules)
import torch
torch.set_num_threads(3)
channels, conditions = simulate(load_scenario("demo"), 3)
assert torch.get_num_threads() == 3
print(hashlib.sha256(channels.tobytes() + conditions.tobytes()).hexdigest())
"""
    simulate(load_scenario("siso-51rb"), 1)
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert result.stdout.strip() == digest(DEMO), result.stderr


def test_the_callers_random_state_is_left_alone():
    from sionna.phy import config

    generators = [torch.default_generator, config.torch_rng("cpu")]
    before = [generator.get_state() for generator in generators]
    simulate(DEMO, 1)
    for generator, state in zip(generators, before, strict=True):
        assert torch.equal(generator.get_state(), state)


def test_imported_channels_and_an_empty_shard_are_refused():
    with pytest.raises(InputError, match="came from a file"):
        simulate(changed(channel={"model": "imported"}), 1)
    with pytest.raises(InputError, match="count must be positive"):
        simulate(DEMO, 0)
