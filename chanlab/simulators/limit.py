"""The limit: the joint LMMSE filter that is told each trajectory's true statistics.

It is causal and sees the very pilots and noise that the estimators see, so gaps to it are paired.
For Gaussian fading no estimator has a lower mean error. A line of sight or a ray is not Gaussian,
and there the same filter is only a reference.

It is also told the impairments that were drawn. It takes their phases off the pilots and puts them
back on its estimate, and it weighs each pilot by its own noise.
"""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from chanlab.radio.arrays import Complex, Real, from_db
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
    if not channels.has_truth or limit_kind(channels.scenario) is None:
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
    if limit_kind(scenario) is None or scenario.unit_power or not channels.has_truth:
        return None
    grid = tuple(snr_db or scenario.snr_db)
    return _joined([_expected(channels.take(slice(n, n + 1)), grid) for n in range(len(channels))])


class _Filters:
    """One trajectory's filter. It serves every SNR, unless a spur reshapes the noise at each."""

    def __init__(self, one: ChannelSet[Any], layout: PilotLayout) -> None:
        assert isinstance(one.scenario, Scenario)
        self._scenario = one.scenario
        self._record = one.conditions[0]
        self._distortion = one.distortion()
        self._layout = layout
        self._filter: TapFilter | RayFilter | None = None
        self._noise_level = np.ones(layout.subcarriers)

    def at(self, noise_var: float) -> TapFilter | RayFilter:
        """The filter for this thermal noise variance."""
        noise_level = self._noise_level
        if self._distortion:
            total = self._distortion.total_noise_var(self._layout, np.array([noise_var]))
            noise_level = total[0] / noise_var
        if self._filter is None or not np.allclose(noise_level, self._noise_level):
            self._filter = self._build(noise_level)
            self._noise_level = noise_level
        return self._filter

    def _build(self, noise_level: Real) -> TapFilter | RayFilter:
        record = self._record
        channel = self._scenario.channel
        slots = self._scenario.grid.slots
        if not isinstance(channel, TdlChannel):
            return RayFilter(self._layout, slots, record["rays"], noise_level)
        return TapFilter(
            self._layout,
            slots,
            channel.profile(record["profile"], record["delay_spread_ns"]),
            record["doppler_hz"],
            record["antenna_correlation"],
            noise_level,
        )


def _measured(one: ChannelSet[Any], snr_db: Sequence[float] | None) -> Errors:
    """One trajectory at a time, so that its filter can be kept from one SNR to the next."""
    layout = one.scoring_layout(0)
    filters = _Filters(one, layout)
    distortion = one.distortion()
    phases = distortion.phases(layout) if distortion else None

    def answer(batch: Batch[PilotLayout]) -> Complex:
        seen = batch.observation
        assert seen.noise_var is not None
        noise_var = float(seen.noise_var[0, 0])
        best = filters.at(noise_var)
        if phases is None:
            return layout.select(best.estimate(seen.values[0], noise_var)[None])
        pilots = layout.complete(seen.values * layout.at_pilots(phases).conj())
        return layout.select(best.estimate(pilots[0], noise_var) * phases)

    return measure_batches(answer, one, snr_db)


def _expected(one: ChannelSet[Any], snr_db: tuple[float, ...]) -> Errors:
    """Known phases leave the error as it is, so only the interferer and the spur count."""
    layout = one.scoring_layout(0)
    filters = _Filters(one, layout)
    by_snr = []
    for noise_var in from_db(-np.array(snr_db)).tolist():
        best = filters.at(noise_var)
        assert isinstance(best, TapFilter)
        by_snr.append(best.expected_error(noise_var))
    error = np.array(by_snr)[:, None]
    size = layout.antennas * layout.symbols * layout.used.sum()
    return Errors(snr_db, error, np.full(error.shape[1:], float(size)))


def _joined(parts: list[Errors]) -> Errors:
    return Errors(
        parts[0].snr_db,
        np.concatenate([part.error for part in parts], axis=1),
        np.concatenate([part.power for part in parts]),
    )
