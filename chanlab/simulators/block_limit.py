"""The pilot-only limit of a block: the LMMSE filter that is told the Doppler shift and tap powers.

It sees every sample that a pilot reaches. An estimator that also draws on the payload's samples,
by deciding the symbols or from their energy, is not bound by it.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import Literal

import numpy as np

from chanlab.radio.arrays import Complex, from_db
from chanlab.radio.block import BlockLayout, BlockScenario
from chanlab.radio.block.mmse import DopplerFilters
from chanlab.radio.channel_set import Batch, ChannelSet
from chanlab.radio.measures import Errors, measure_batches


def kind(scenario: BlockScenario) -> Literal["limit", "reference"]:
    """Where the payload reaches the pilots it is not Gaussian noise, and the filter no bound."""
    subspace = _ideal(scenario, scenario.channel.doppler_range_hz[1]).subspace
    return "limit" if subspace.is_orthogonal() else "reference"


def errors(channels: ChannelSet[BlockLayout], snr_db: Sequence[float] | None = None) -> Errors:
    """On the observations that `measure` gives an estimator."""
    grid, dopplers = tuple(snr_db or channels.scenario.snr_db), channels.conditions["doppler_hz"]
    error, power = np.empty((len(grid), len(channels), 1)), np.empty((len(channels), 1))
    for doppler_hz in np.unique(dopplers):
        alike = np.flatnonzero(dopplers == doppler_hz)
        part = _measured(channels.take(alike), _ideal(channels.scenario, doppler_hz), grid)
        error[:, alike], power[alike] = part.error, part.power
    return Errors(grid, error, power)


def expected_errors(
    channels: ChannelSet[BlockLayout], snr_db: Sequence[float] | None = None
) -> Errors:
    """In closed form, averaged over fading and noise."""
    scenario, grid = channels.scenario, tuple(snr_db or channels.scenario.snr_db)
    noise_var, samples = from_db(-np.array(grid)), channels.layouts[0].samples
    nmse = [_ideal(scenario, hz).nmse(noise_var).T for hz in channels.conditions["doppler_hz"]]
    return Errors(grid, samples * np.stack(nmse, axis=1), np.full((len(nmse), 1), float(samples)))


def _measured(
    channels: ChannelSet[BlockLayout], best: DopplerFilters, snr_db: Sequence[float]
) -> Errors:
    def answer(batch: Batch[BlockLayout]) -> Complex:
        seen = batch.observation
        assert seen.noise_var is not None
        posterior = best.posterior(best.subspace.project(seen.values), seen.noise_var, np.ones(1))
        return best.subspace.synthesise(posterior.coefficients[0])

    return measure_batches(answer, channels, snr_db)


@lru_cache(maxsize=8)
def _ideal(scenario: BlockScenario, doppler_hz: float) -> DopplerFilters:
    cycles = doppler_hz * scenario.grid.duration_s
    return DopplerFilters.ideal(scenario.layout(), cycles, scenario.channel.tap_powers)
