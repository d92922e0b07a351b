"""What an estimate and its pilots say about each other. No true channel is needed."""

from dataclasses import dataclass
from functools import lru_cache
from math import log10
from typing import Any

import numpy as np

from chanlab.radio.arrays import Index, energy
from chanlab.radio.layout import PilotLayout
from chanlab.radio.observation import Estimate, Observation

# Floors that keep the logarithms finite.
_LEAST_SNR = 0.01
_LEAST_NMSE = 1e-12


@dataclass(frozen=True)
class PilotFit:
    """Of one request, from the powers of all its slots."""

    residual_ratio: float  # mean |pilot - estimate|^2 over the noise variance
    snr_db: float
    expected_nmse_db: float  # the error variance that the reply states, over the channel's power


def pilot_fit(observation: Observation[Any], estimate: Estimate) -> PilotFit | None:
    """None for a block waveform, and without noise. `estimate` may hold the last slot alone."""
    layout = observation.layout
    noise_var = float(estimate.noise_var.sum()) / estimate.noise_var.size
    if not isinstance(layout, PilotLayout) or noise_var <= 0:
        return None
    batch, slots = estimate.channel.shape[:2]
    in_observation, in_grid = _pilot_places(layout)
    pilots = observation.values[:, -slots:].reshape(batch, slots, -1).take(in_observation, axis=2)
    fitted = estimate.channel.reshape(batch, slots, -1).take(in_grid, axis=2)
    if observation.symbol_phases is not None:  # the estimate has them, and the pilots do not
        symbols = in_grid // layout.subcarriers % layout.symbols
        fitted = fitted * observation.symbol_phases[-slots:, symbols].conj()

    residual = float(energy(pilots - fitted, 0)) / pilots.size
    power = max(float(energy(pilots, 0)) / pilots.size - noise_var, _LEAST_SNR * noise_var)
    error_var = float(estimate.error_var.sum(dtype=np.float64)) / estimate.error_var.size
    return PilotFit(
        residual_ratio=residual / noise_var,
        snr_db=10 * log10(power / noise_var),
        expected_nmse_db=10 * log10(max(error_var / power, _LEAST_NMSE)),
    )


@lru_cache(maxsize=128)
def _pilot_places(layout: PilotLayout) -> tuple[Index, Index]:
    """Each pilot that was really sent, in a flat slot of an observation and of a grid."""
    sent = layout.at_pilots(layout.pilot_mask[None, None])  # type: ignore[arg-type]
    return np.flatnonzero(sent), np.flatnonzero(layout.pilot_mask)
