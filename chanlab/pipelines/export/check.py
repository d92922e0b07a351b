"""What an exported copy is tried on, and how far it may be from the original."""

import numpy as np

from chanlab.errors import InputError
from chanlab.estimators.base import AnyEstimator
from chanlab.estimators.kernel.estimator import CompiledEstimator
from chanlab.radio.arrays import Complex, Real, expand, from_db, squared, white_noise
from chanlab.radio.layout import PilotLayout
from chanlab.radio.observation import Observation
from chanlab.radio.scenario import Scenario

# The largest difference of any value, over the RMS of its trajectory's estimate.
TOLERANCE = 1e-4
_ROUNDINGS = 64  # rescaled inputs that show how far rounding moves the original
_MOST_FROM_ROUNDING = 1e-2  # that is ever added to the tolerance
_PATHS = 6  # of each channel that a copy is tried on
_AMPLITUDES = (1.0, 1e-6, 1e3)


def probes(scenario: Scenario, layout: PilotLayout, slots: int) -> list[Observation]:
    """Batches of 1 and 3 multipath channels, across the scenario's SNRs and at unlike scales."""
    rng = np.random.default_rng(0)
    low = scenario.snr_db[0]
    high = scenario.snr_db[-1]
    found = []
    for snr_db in ([(low + high) / 2], np.linspace(low, high, 3)):
        channel = np.stack([_multipath(layout, slots, rng) for _ in snr_db])
        noise_var = from_db(-np.array(snr_db))
        amplitude = np.array(_AMPLITUDES[: len(snr_db)])
        values = layout.observe(channel, noise_var, rng) * expand(amplitude, 5)
        found.append(Observation(values, layout, noise_var * amplitude**2))
    return found


def difference(
    estimator: AnyEstimator, probe: Observation, channel: Complex, error_var: Real | None = None
) -> float:
    """How far a copy's answer is from the original's; InputError if that is too far.

    At a near tie between hypotheses, or in an ill-conditioned fit, the original does not match
    itself. In such a slot the copy is also allowed twice what rounding does to the original.
    """
    if isinstance(estimator, CompiledEstimator):  # the kernel is itself a copy
        estimator = estimator.uncompiled()
    original = estimator.estimate(probe)
    power = squared(original.channel).mean(axis=(1, 2, 3, 4), dtype=np.float64)

    def by_slot(channel: Complex, error_var: Real | None) -> Real:
        gap = np.abs(channel - original.channel)
        if error_var is not None:
            gap = np.maximum(gap, np.abs(np.sqrt(error_var) - np.sqrt(original.error_var)))
        return gap.max(axis=(2, 3, 4)) / np.sqrt(power)[:, None]

    def rounded_otherwise(gain: float) -> Real:
        scaled = Observation(probe.values * gain, probe.layout, original.noise_var * gain**2)
        again = estimator.estimate(scaled)
        return by_slot(again.channel / gain, again.error_var / gain**2)

    found = by_slot(channel, error_var)
    from_rounding = np.zeros(1)
    for gain in np.linspace(1.01, 1.99, _ROUNDINGS):
        allowed = TOLERANCE + np.minimum(2 * from_rounding, _MOST_FROM_ROUNDING)
        if (found <= allowed).all():  # NaN fails
            return float(found.max())
        from_rounding = np.maximum(from_rounding, rounded_otherwise(gain))
    raise too_different(float(found.max()), TOLERANCE)


def too_different(found: float, tolerance: float) -> InputError:
    """The error for a copy that fails its check. Both numbers are over the channel's RMS."""
    return InputError(
        f"the copy differs from the original by {found:.2g} of the channel's RMS, "
        f"and {tolerance:.2g} is allowed"
    )


def _multipath(layout: PilotLayout, slots: int, rng: np.random.Generator) -> Complex:
    """A few paths, each with its delay, Doppler shift and angle: [slot, antenna, symbol, ...]."""

    def phases(cycles_per_step: Real, steps: int) -> Complex:
        return np.exp(2j * np.pi * np.outer(cycles_per_step, np.arange(steps))).astype("c8")

    prefixes = np.append(rng.exponential(0.05, _PATHS - 1), rng.uniform(0.3, 0.9))  # one late echo
    delay = prefixes * layout.cyclic_prefix_share
    in_time = phases(rng.uniform(-0.003, 0.003, _PATHS), slots * layout.symbols)
    return np.einsum(
        "p,pnt,pa,pk->natk",
        white_noise(rng, (_PATHS,)) * _PATHS**-0.5,
        in_time.reshape(_PATHS, slots, -1),
        phases(rng.normal(0, 0.1, _PATHS), layout.antennas),
        phases(-delay, layout.subcarriers),
        optimize=True,
    )
