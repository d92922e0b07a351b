"""An estimator takes its scale from the observation: the family sees pilots of unit power."""

import numpy as np

from chanlab.radio.arrays import Real, energy, expand
from chanlab.radio.layout import LayoutT, PilotLayout
from chanlab.radio.observation import Estimate, Observation

# Relative to the observation's power: what single precision can still tell from 0 and infinity.
NOISE_RANGE = (1e-10, 1e10)


def normalise(observation: Observation[LayoutT]) -> tuple[Observation[LayoutT], Real]:
    """Scale each trajectory to unit power; also returns the power that it had, [batch].

    The power is that of the first slot that is not all zeros, so later slots change nothing.
    """
    values = observation.values
    layout = observation.layout
    slot_energy = energy(values, layout.leading_axes).reshape(len(values), -1)
    first_energy = slot_energy[np.arange(len(values)), np.argmax(slot_energy > 0, axis=1)]
    power = first_energy * (slot_energy.size / values.size)
    divisor = np.where(power > 0, power, 1.0)
    noise_var = observation.noise_var
    if noise_var is not None:
        noise_var = np.clip(noise_var / expand(divisor, noise_var.ndim), *NOISE_RANGE)
    values = values / expand(np.sqrt(divisor), values.ndim)
    return Observation(values, layout, noise_var, descrambled=observation.descrambled), power


def denormalise(found: Estimate, power: Real, observation: Observation[LayoutT]) -> Estimate:
    """An estimate of `normalise(observation)`, in the units and phases of the observation."""
    layout = observation.layout
    channel = found.channel * expand(np.sqrt(power).astype(np.float32), found.channel.ndim)
    if isinstance(layout, PilotLayout) and layout.unused_subcarriers:
        channel[..., ~layout.used] = 0
    if observation.symbol_phases is not None:
        channel = channel * observation.symbol_phases[:, None, :, None]
    noise_var = observation.noise_var
    if noise_var is None:
        noise_var = found.noise_var * expand(power, found.noise_var.ndim)
    error_var = expand(found.error_var, channel.ndim) * expand(power, channel.ndim)
    return Estimate(channel.astype(np.complex64, copy=False), error_var, noise_var, found.warnings)
