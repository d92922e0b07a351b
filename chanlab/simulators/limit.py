"""The limit: the joint LMMSE filter that is told each trajectory's true statistics.

Each channel model supplies the filter, and this module scores it. It is causal and sees the very
pilots and noise that the estimators see, so gaps to it are paired.

It is also told the impairments that were drawn. It takes their phases off the pilots and puts them
back on its estimate, and it weighs each pilot by its own noise.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from chanlab.radio.arrays import Complex, from_db
from chanlab.radio.block import BlockScenario
from chanlab.radio.channel_set import Batch, ChannelSet
from chanlab.radio.channels.base import LimitFilter, LimitKind
from chanlab.radio.layout import PilotLayout
from chanlab.radio.measures import Errors, join_errors, measure_batches
from chanlab.radio.scenario import AnyScenario, Scenario
from chanlab.simulators import block_limit


def limit_kind(scenario: AnyScenario) -> LimitKind | None:
    """Say what `limit_errors` is for this scenario.

    Returns:
        "limit" for Gaussian fading, where no estimator has a lower mean error. "reference" for
        a line of sight or rays, where a nonlinear estimator could beat the filter. None where
        the statistics are unknown, as for imported channels, or the filter would be too large.
    """
    if isinstance(scenario, BlockScenario):
        return block_limit.kind(scenario)
    assert isinstance(scenario, Scenario)
    return scenario.channel.limit_kind(scenario.layout())


def limit_errors(channels: ChannelSet[Any], snr_db: Sequence[float] | None = None) -> Errors | None:
    """Score the limit on the observations that `measure` gives an estimator.

    Args:
        channels: Simulated trajectories, with the conditions that `simulate` returned for them.
        snr_db: Where to score; by default at the scenario's SNRs.

    Returns:
        Errors that can be paired with an estimator's; None if `limit_kind` is None.
    """
    if isinstance(channels.scenario, BlockScenario):
        return block_limit.errors(channels, snr_db)
    if not channels.has_truth or limit_kind(channels.scenario) is None:
        return None
    return join_errors([_measured(one, snr_db) for one in _one_by_one(channels)], channels)


def expected_limit_errors(
    channels: ChannelSet[Any], snr_db: Sequence[float] | None = None
) -> Errors | None:
    """As `limit_errors`, but in closed form: the mean over all fading and noise.

    Only the conditions of `channels` are read. The result is None where the channel model has no
    closed form, which includes all whose trajectories are scaled to unit power.
    """
    scenario = channels.scenario
    if isinstance(scenario, BlockScenario):
        return block_limit.expected_errors(channels, snr_db)
    if limit_kind(scenario) is None or scenario.unit_power or not channels.has_truth:
        return None
    parts = []
    for one in _one_by_one(channels):
        part = _expected(one, tuple(snr_db or scenario.snr_db))
        if part is None:
            return None
        parts.append(part)
    return join_errors(parts, channels)


def _one_by_one(channels: ChannelSet[Any]) -> Iterator[ChannelSet[Any]]:
    """Each trajectory as a set of its own, so that its filter can be kept from SNR to SNR."""
    for position in range(len(channels)):
        yield channels.take(slice(position, position + 1))


class _TrajectoryFilter:
    """One trajectory's filter. It serves every SNR, unless a spur reshapes the noise at each."""

    def __init__(self, one: ChannelSet[Any], layout: PilotLayout) -> None:
        assert isinstance(one.scenario, Scenario)
        self._scenario = one.scenario
        self._record = one.conditions[0]
        self._distortion = one.distortion()
        self._layout = layout
        self._filter: LimitFilter | None = None
        self._noise_level = np.ones(layout.subcarriers)

    def at(self, noise_var: float) -> LimitFilter:
        """The filter for this thermal noise variance."""
        noise_level = self._noise_level
        if self._distortion:
            total = self._distortion.total_noise_var(self._layout, np.array([noise_var]))
            noise_level = total[0] / noise_var
        if self._filter is None or not np.allclose(noise_level, self._noise_level):
            self._filter = self._scenario.channel.limit_filter(
                self._layout, self._scenario.grid.slots, self._record, noise_level
            )
            self._noise_level = noise_level
        return self._filter


def _measured(one: ChannelSet[Any], snr_db: Sequence[float] | None) -> Errors:
    layout = one.scoring_layout(0)
    filters = _TrajectoryFilter(one, layout)
    distortion = one.distortion()
    phases = distortion.phases(layout) if distortion else None

    def answer(batch: Batch[PilotLayout]) -> Complex:
        observation = batch.observation
        assert observation.noise_var is not None
        noise_var = float(observation.noise_var[0, 0])
        best = filters.at(noise_var)
        if phases is None:
            return layout.select(best.estimate(observation.values[0], noise_var)[None])
        pilots = layout.complete(observation.values * layout.at_pilots(phases).conj())
        return layout.select(best.estimate(pilots[0], noise_var) * phases)

    return measure_batches(answer, one, snr_db)


def _expected(one: ChannelSet[Any], snr_db: tuple[float, ...]) -> Errors | None:
    """Known phases leave the error as it is, so only the interferer and the spur count."""
    layout = one.scoring_layout(0)
    filters = _TrajectoryFilter(one, layout)
    by_snr = []
    for noise_var in from_db(-np.array(snr_db)).tolist():
        by_slot = filters.at(noise_var).expected_error(noise_var)
        if by_slot is None:
            return None
        by_snr.append(by_slot)
    error = np.array(by_snr)[:, None]
    elements = layout.antennas * layout.symbols * layout.used.sum()  # of a slot, at unit power
    return Errors(snr_db, error, np.full(error.shape[1:], float(elements)))
