"""The pilot-only limit of a block: the LMMSE filter that is told the Doppler shift and tap powers.

It sees every sample that a pilot reaches. An estimator that also draws on the payload's samples,
by deciding the symbols or from their energy, is not bound by it.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from chanlab.radio.arrays import Complex, from_db
from chanlab.radio.block import BlockLayout, BlockScenario
from chanlab.radio.block.mmse import DopplerFilters
from chanlab.radio.channel_set import Batch, ChannelSet
from chanlab.radio.channels.base import LimitKind
from chanlab.radio.measures import Errors, measure_batches


def kind(scenario: BlockScenario) -> LimitKind:
    """Say whether the filter is a bound.

    Where the payload reaches the pilots it is not Gaussian noise, and the filter only a reference.
    """
    subspace = _limit_filter(scenario, scenario.channel.doppler_range_hz[1]).subspace
    return "limit" if subspace.is_orthogonal() else "reference"


def errors(channels: ChannelSet[BlockLayout], snr_db: Sequence[float] | None = None) -> Errors:
    """Score the filter on the observations that `measure` gives an estimator."""
    snrs_db = tuple(snr_db or channels.scenario.snr_db)
    dopplers = channels.conditions["doppler_hz"]
    error = np.empty((len(snrs_db), len(channels), 1))
    power = np.empty((len(channels), 1))
    for doppler_hz in np.unique(dopplers):
        alike = np.flatnonzero(dopplers == doppler_hz)
        part = _measured(
            channels.take(alike), _limit_filter(channels.scenario, doppler_hz), snrs_db
        )
        error[:, alike] = part.error
        power[alike] = part.power
    return Errors(snrs_db, error, power)


def expected_errors(
    channels: ChannelSet[BlockLayout], snr_db: Sequence[float] | None = None
) -> Errors:
    """As `errors`, but in closed form: the mean over all fading and noise."""
    scenario = channels.scenario
    snrs_db = tuple(snr_db or channels.scenario.snr_db)
    noise_var = from_db(-np.array(snrs_db))
    samples = channels.layouts[0].samples
    nmse = [
        _limit_filter(scenario, hz).nmse(noise_var).T for hz in channels.conditions["doppler_hz"]
    ]
    return Errors(
        snrs_db, samples * np.stack(nmse, axis=1), np.full((len(nmse), 1), float(samples))
    )


def _measured(
    channels: ChannelSet[BlockLayout], best: DopplerFilters, snr_db: Sequence[float]
) -> Errors:
    def answer(batch: Batch[BlockLayout]) -> Complex:
        observation = batch.observation
        assert observation.noise_var is not None
        modes = best.subspace.project(observation.values)
        posterior = best.posterior(modes, observation.noise_var, power=np.ones(1))
        return best.subspace.synthesise(posterior.coefficients[0])

    return measure_batches(answer, channels, snr_db)


@lru_cache(maxsize=8)
def _limit_filter(scenario: BlockScenario, doppler_hz: float) -> DopplerFilters:
    cycles = doppler_hz * scenario.grid.duration_s
    return scenario.channel.limit_filter(scenario.layout(), cycles)
