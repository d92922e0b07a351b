"""The limit: the joint LMMSE filter that is told each trajectory's true statistics.

It is causal and sees the very pilots and noise that the estimators see, so gaps to it are paired.
For Gaussian fading no estimator has a lower mean error. A line of sight or a ray is not Gaussian,
and there the same filter is only a reference.
"""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from chanlab.radio.arrays import Complex, from_db
from chanlab.radio.block import BlockScenario
from chanlab.radio.channel_set import Batch, ChannelSet
from chanlab.radio.channel_spec import RayChannel, TdlChannel
from chanlab.radio.layout import PilotLayout
from chanlab.radio.measures import Errors, measure_batches
from chanlab.radio.scenario import AnyScenario, Scenario
from chanlab.simulators import block_limit
from chanlab.simulators.ray_filter import RayFilter
from chanlab.simulators.tap_filter import TapFilter, joint_factor_fits


def limit_kind(scenario: AnyScenario) -> Literal["limit", "reference"] | None:
    """What `limit_errors` is for this scenario; None if it has none."""
    if isinstance(scenario, BlockScenario):
        return block_limit.kind(scenario)
    if not isinstance(scenario, Scenario):
        return None
    channel = scenario.channel
    if isinstance(channel, RayChannel):
        return "reference"
    if not isinstance(channel, TdlChannel):
        return None
    profiles = [channel.profile(name, 1) for name in channel.profile_names]
    if not joint_factor_fits(scenario.layout(), max(len(profile.powers) for profile in profiles)):
        return None
    return "reference" if any(profile.los_power for profile in profiles) else "limit"


def limit_errors(channels: ChannelSet[Any], snr_db: Sequence[float] | None = None) -> Errors | None:
    """The limit's errors on the observations that `measure` gives an estimator."""
    if isinstance(channels.scenario, BlockScenario):
        return block_limit.errors(channels, snr_db)
    if limit_kind(channels.scenario) is None:
        return None
    return _joined(
        [_measured(channels.take(slice(n, n + 1)), snr_db) for n in range(len(channels))]
    )


def expected_limit_errors(
    channels: ChannelSet[Any], snr_db: Sequence[float] | None = None
) -> Errors | None:
    """As `limit_errors` in closed form, averaged over fading and noise. Not for ray models."""
    scenario = channels.scenario
    if isinstance(scenario, BlockScenario):
        return block_limit.expected_errors(channels, snr_db)
    if limit_kind(scenario) is None or scenario.unit_power:
        return None
    grid = tuple(snr_db or scenario.snr_db)
    parts = []
    for position, record in enumerate(channels.conditions):
        layout = next(channels.take(np.array([position])).at_snr(0)).observation.layout
        best = _tap_filter(scenario, layout, record)
        size = layout.antennas * layout.symbols * layout.used.sum()
        error = np.array([best.expected_error(float(from_db(-snr))) for snr in grid])[:, None]
        parts.append(Errors(grid, error, np.full(error.shape[1:], float(size))))
    return _joined(parts)


def _measured(one: ChannelSet[Any], snr_db: Sequence[float] | None) -> Errors:
    """One trajectory at a time, so that its filter is built once and serves every SNR."""
    best: TapFilter | RayFilter | None = None

    def answer(batch: Batch[PilotLayout]) -> Complex:
        nonlocal best
        seen = batch.observation
        assert seen.noise_var is not None
        best = best or _filter(one.scenario, seen.layout, one.conditions[0])
        channel = best.estimate(seen.values[0], float(seen.noise_var[0, 0]))
        return seen.layout.select(channel[None])

    return measure_batches(answer, one, snr_db)


def _filter(scenario: AnyScenario, layout: PilotLayout, record: np.void) -> TapFilter | RayFilter:
    if "rays" in (record.dtype.names or ()):
        return RayFilter(layout, scenario.trajectory_shape[0], record["rays"])
    return _tap_filter(scenario, layout, record)


def _tap_filter(scenario: AnyScenario, layout: PilotLayout, record: np.void) -> TapFilter:
    assert isinstance(scenario, Scenario)
    assert isinstance(scenario.channel, TdlChannel)
    profile = scenario.channel.profile(record["profile"], record["delay_spread_ns"])
    return TapFilter(
        layout, scenario.grid.slots, profile, record["doppler_hz"], record["antenna_correlation"]
    )


def _joined(parts: list[Errors]) -> Errors:
    return Errors(
        parts[0].snr_db,
        np.concatenate([part.error for part in parts], axis=1),
        np.concatenate([part.power for part in parts]),
    )
