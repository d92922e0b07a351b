"""One shard of a scenario's channels, seeded so that it is the same in every process."""

import numpy as np

from chanlab.errors import InputError
from chanlab.radio.arrays import Complex, Conditions
from chanlab.radio.scenario import AnyScenario


def simulate(scenario: AnyScenario, count: int, shard: int = 0) -> tuple[Complex, Conditions]:
    """Simulate trajectories of a scenario's channel model, without noise or impairments.

    The values depend on the grid, the antennas, the channel section, the seed, `shard` and
    `count`, and on nothing else: not on the process, its threads or what it ran before.

    Args:
        scenario: From `load_scenario`.
        count: How many trajectories to make.
        shard: Each number gives other trajectories, independent of those of the rest.

    Returns:
        The channels, complex64 [count, *scenario.trajectory_shape]. For OFDM the axes are
        [trajectory, slot, antenna, symbol, subcarrier], and for a block [trajectory, tap, sample].
        Then the conditions: a structured array [count] of what was drawn, such as `doppler_hz`.

    Raises:
        InputError: If the scenario's channels were imported, or `count` or `shard` is too low.
    """
    if not scenario.simulated:
        raise InputError(
            f"the channels of {scenario.name} came from a file and cannot be simulated: "
            "use `chanlab data import`"
        )
    if count < 1 or shard < 0:
        raise InputError(f"count must be positive and shard not negative; got {count} and {shard}")
    from chanlab.simulators.seeding import seeded_sionna  # imports PyTorch, which is slow

    # A spawn key keeps this stream apart from those of the splits and the noise.
    rng = np.random.default_rng(np.random.SeedSequence(scenario.seed, spawn_key=(shard,)))
    with seeded_sionna(int(rng.integers(2**63))):
        return scenario.draw_channels(count, rng)
