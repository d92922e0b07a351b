"""Channels that no model was trained or chosen on."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from chanlab.errors import InputError
from chanlab.platform import shards
from chanlab.radio.channel_set import ChannelSet
from chanlab.radio.layout import PilotLayout
from chanlab.radio.profiles import FIXED_TDL
from chanlab.radio.scenario import Scenario
from chanlab.radio.scenario_file import parse_scenario
from chanlab.simulators import simulate

# No dataset has a shard of this number, so whatever the seeds, these channels are in none.
_FIRST_SHARD = 2**31


@contextmanager
def fresh_channels(scenario: Scenario, count: int, seed: int = 0) -> Iterator[ChannelSet]:
    """Newly simulated trajectories, kept in a temporary folder while the block lasts."""
    scenario = scenario.model_copy(update={"seed": seed})
    size = shards.shard_size(scenario.trajectory_shape)
    with tempfile.TemporaryDirectory(prefix="chanlab-link-") as scratch:
        conditions = []
        for shard, start in enumerate(range(0, count, size)):
            channels, drawn = simulate(scenario, min(size, count - start), _FIRST_SHARD + shard)
            shards.write_shard(Path(scratch), shard, channels)
            conditions.append(drawn)
        stored = shards.Shards(Path(scratch), (count, *scenario.trajectory_shape), size)
        yield ChannelSet.of(scenario, stored, np.concatenate(conditions)).through(_widest(scenario))


def held_out_channels(
    scenario: Scenario, stored: shards.Shards, count: int, seed: int = 0
) -> ChannelSet:
    """Up to `count` trajectories of the test split. Shuffled, since an SNR may stop early."""
    test = stored.split(scenario, "test")
    if not len(test):
        raise InputError(
            f"{scenario.name} has no test split: import at least three distinct samples"
        )
    some = test.take(np.random.default_rng(seed).permutation(len(test))[:count])
    reseeded = scenario.model_copy(update={"seed": seed})  # which draws the noise and the bits
    # Recorded pilots have a noise level of their own, which the data would not share.
    return replace(some, scenario=reseeded, recorded=None).through(_widest(scenario))


def with_conditions(
    scenario: Scenario, profile: str | None, delay_spread_ns: float | None, doppler_hz: float | None
) -> Scenario:
    """The scenario with those of its draws fixed that are not None.

    Raises:
        InputError: If its channel model has no such key, or refuses the value.
    """
    if (profile, delay_spread_ns, doppler_hz) == (None, None, None):
        return scenario
    if not scenario.simulated:
        raise InputError(
            f"the channels of {scenario.name} came from a file: their profile, delay spread and "
            "Doppler shift cannot be set"
        )
    fields = scenario.model_dump(mode="json")
    channel = fields["channel"]
    if "profiles" not in channel and (profile, delay_spread_ns) != (None, None):
        raise InputError(
            f"{scenario.name} uses the {channel['model']} model, which draws its own paths: "
            "only the Doppler shift can be set"
        )
    if profile is not None:
        own = [
            each
            for each in channel["profiles"]
            if isinstance(each, dict) and each["name"] == profile
        ]
        channel["profiles"] = own or profile
        if own or profile.upper() in FIXED_TDL:
            channel["delay_spread_ns"] = None
    if delay_spread_ns is not None:
        channel["delay_spread_ns"] = delay_spread_ns
    if doppler_hz is not None:
        channel |= {"doppler_hz": doppler_hz, "speed_kmh": None}
    fixed = parse_scenario(fields)
    assert isinstance(fixed, Scenario)
    return fixed


def _widest(scenario: Scenario) -> list[PilotLayout]:
    """One allocation, so that all blocks are of one size, and one that every model can take."""
    layouts = scenario.training_layouts
    return [layout for layout in layouts if layout.subcarriers == layouts[-1].subcarriers]
