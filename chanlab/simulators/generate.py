"""One shard of a scenario's channels, from the simulator of its channel model."""

from collections.abc import Callable
from importlib import import_module
from typing import Any

import numpy as np

from chanlab.errors import InputError
from chanlab.radio.arrays import Complex, Conditions
from chanlab.radio.scenario import AnyScenario

Simulator = Callable[[Any, int, np.random.Generator], tuple[Complex, Conditions]]

# (waveform, channel.model): the module of this package whose `simulate` is its Simulator.
_MODULES = {
    ("ofdm", "tdl"): "tdl",
    ("ofdm", "cdl"): "ray_models",
    ("ofdm", "uma"): "ray_models",
    ("ofdm", "umi"): "ray_models",
    ("ofdm", "rma"): "ray_models",
    ("block", "jakes"): "block",
}


def simulate(scenario: AnyScenario, count: int, shard: int = 0) -> tuple[Complex, Conditions]:
    """Channels, complex64 [count, *trajectory_shape], and what was drawn for each of them.

    The values depend on the grid, the antennas, the channel section, the seed, `shard` and
    `count`, and on nothing else: not on the process, its threads or what it ran before.
    """
    if not scenario.simulated:
        raise InputError(
            f"the channels of {scenario.name} came from a file and cannot be simulated: "
            "use `chanlab data import`"
        )
    if count < 1 or shard < 0:
        raise InputError(f"count must be positive and shard not negative; got {count} and {shard}")
    from chanlab.simulators.seeding import seeded_sionna

    fields = scenario.model_dump(include={"waveform": True, "channel": {"model"}})
    module = _MODULES[fields["waveform"], fields["channel"]["model"]]
    # A spawn key keeps this stream apart from those of the splits and the noise.
    rng = np.random.default_rng(np.random.SeedSequence(scenario.seed, spawn_key=(shard,)))
    with seeded_sionna(int(rng.integers(2**63))):
        simulator: Simulator = import_module(f"chanlab.simulators.{module}").simulate
        return simulator(scenario, count, rng)
