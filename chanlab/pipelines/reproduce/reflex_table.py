"""Table I of the ReFLEX paper: how it averages, and its two LMMSE baselines.

The table averages the linear NMSE over SNRs and RB counts and then takes decibels, so the lowest
SNRs decide it. chanlab's own score averages decibels.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from chanlab.radio.arrays import Complex, Real
from chanlab.radio.channel_set import ChannelSet
from chanlab.radio.layout import SUBCARRIERS_PER_RB, PilotLayout
from chanlab.radio.measures import Errors, measure
from chanlab.radio.observation import Estimate, Observation
from chanlab.radio.scenario import Scenario


@dataclass(frozen=True)
class FrequencyLmmse:
    """Equation 20, for one symbol with a pilot on every subcarrier.

    Unlike the `lmmse` family it is told that the channel has unit power, as in the paper.
    """

    covariance: Complex  # [subcarrier, subcarrier]

    @classmethod
    def practical(cls, layout: PilotLayout, delay_spread_ns: float) -> Self:
        """Equation 18."""
        frequencies_hz = np.arange(layout.subcarriers) * layout.scs_khz * 1e3
        lags_hz = np.subtract.outer(frequencies_hz, frequencies_hz)
        return cls(1 / (1 + 2j * np.pi * delay_spread_ns * 1e-9 * lags_hz))

    @classmethod
    def oracle(cls, layout: PilotLayout, channels: ChannelSet) -> Self:
        """With the covariance of these very channels."""
        total = np.zeros((layout.subcarriers, layout.subcarriers), dtype=complex)
        count = 0
        for batch in channels.clean(layout):
            rows = batch.reshape(-1, layout.subcarriers)
            total += rows.T @ rows.conj()
            count += len(rows)
        return cls((total / count).astype(np.complex128))

    def estimate(self, observation: Observation) -> Estimate:
        """The observation must come with its noise variance."""
        powers, modes = self._modes
        noise_var = observation.noise_var
        assert noise_var is not None
        noise = noise_var[..., None, None].astype(np.float32)
        gains = powers / (powers + noise)
        channel = (observation.values[..., 0, :] @ modes.conj() * gains) @ modes.T
        error_var = (gains * noise).mean(axis=-1, keepdims=True)
        return Estimate(channel[..., None, :], error_var[..., None], noise_var)

    @cached_property
    def _modes(self) -> tuple[Real, Complex]:
        powers, modes = np.linalg.eigh(self.covariance)
        return powers.clip(0).astype(np.float32), modes.astype(np.complex64)


def rb_layouts(scenario: Scenario) -> dict[int, PilotLayout]:
    """The test layouts by RB count."""
    return {layout.subcarriers // SUBCARRIERS_PER_RB: layout for layout in scenario.test_layouts}


def unseen_rb(scenario: Scenario) -> list[int]:
    """The RB counts that are tested and not trained on."""
    return [rb for rb in scenario.grid.test_rb if rb not in scenario.grid.train_rb]


def errors_at(
    estimate: Callable[[Observation], Estimate], channels: ChannelSet, layout: PilotLayout
) -> Errors:
    """Every trajectory at one RB count, where `measure` alone would let the counts take turns."""
    return measure(estimate, channels.through([layout]))


def over_rb(by_rb: Mapping[int, Errors], counts: Iterable[int]) -> Errors:
    """Equation 5 over several RB counts of the same trajectories, still by SNR."""
    parts = [by_rb[rb] for rb in counts]
    relative = np.mean([part.error / part.power for part in parts], axis=0)
    return Errors(parts[0].snr_db, relative, np.ones_like(parts[0].power))


def table_entry(by_rb: Mapping[int, Errors], counts: Iterable[int]) -> Errors:
    """Over the SNRs too: its `nmse_db` is Table I's figure, and it can be paired and resampled."""
    errors = over_rb(by_rb, counts)
    middle = float(np.mean(errors.snr_db))
    return Errors((middle,), errors.error.mean(axis=0, keepdims=True), errors.power)
