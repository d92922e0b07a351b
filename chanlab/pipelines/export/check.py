"""What an exported copy is tried on, and how far it may be from the original."""

import numpy as np

from chanlab.errors import InputError
from chanlab.radio.arrays import Complex, Real, expand, from_db, white_noise
from chanlab.radio.factored import squared
from chanlab.radio.layout import PilotLayout
from chanlab.radio.observation import Observation
from chanlab.radio.scenario import Scenario

# The largest difference of any value, over the RMS of its trajectory's estimate.
TOLERANCE = 1e-4
_PATHS = 6
_AMPLITUDES = (1.0, 1e-6, 1e3)


def probes(scenario: Scenario, layout: PilotLayout, slots: int) -> list[Observation]:
    """Batches of 1 and 3 multipath channels, across the scenario's SNRs and at unlike scales."""
    rng, (low, high) = np.random.default_rng(0), (scenario.snr_db[0], scenario.snr_db[-1])
    found = []
    for snr_db in ([(low + high) / 2], np.linspace(low, high, 3)):
        channel = np.stack([_multipath(layout, slots, rng) for _ in snr_db])
        noise_var, amplitude = from_db(-np.array(snr_db)), np.array(_AMPLITUDES[: len(snr_db)])
        values = layout.observe(channel, noise_var, rng) * expand(amplitude, 5)
        found.append(Observation(values, layout, noise_var * amplitude**2))
    return found


def difference(copy: Complex | Real, original: Complex | Real, channel: Complex) -> float:
    """In the measure of `TOLERANCE`; InputError if it is past that."""
    rms = np.sqrt(squared(channel).mean(axis=(1, 2, 3, 4), keepdims=True, dtype=np.float64))
    largest = float((np.abs(copy - original) / rms).max())
    if not largest <= TOLERANCE:  # NaN fails too
        raise InputError(
            f"the copy differs from the original by {largest:.2g} of the channel's RMS, "
            f"and {TOLERANCE:g} is allowed"
        )
    return largest


def _multipath(layout: PilotLayout, slots: int, rng: np.random.Generator) -> Complex:
    def phases(cycles_per_step: Real, steps: int) -> Complex:
        return np.exp(2j * np.pi * np.outer(cycles_per_step, np.arange(steps))).astype("c8")

    delay = rng.exponential(0.05 * layout.cyclic_prefix_s, _PATHS) * layout.scs_khz * 1e3
    in_time = phases(rng.uniform(-0.003, 0.003, _PATHS), slots * layout.symbols)
    return np.einsum(
        "p,pnt,pa,pk->natk",
        white_noise(rng, (_PATHS,)) * _PATHS**-0.5,
        in_time.reshape(_PATHS, slots, -1),
        phases(rng.normal(0, 0.1, _PATHS), layout.antennas),
        phases(-delay, layout.subcarriers),
        optimize=True,
    )
