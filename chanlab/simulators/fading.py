"""Rayleigh fading with Jakes' spectrum, from Sionna's sum of sinusoids."""

from functools import cache
from math import ceil, inf, prod

from scipy.constants import speed_of_light
from sionna.phy.channel.tr38901 import TDL

from chanlab.radio.arrays import Complex


def rayleigh(shape: tuple[int, ...], steps: int, doppler_hz: float, step_s: float) -> Complex:
    """Independent processes of unit power, complex64 [*shape, step]. Call within `simulate`."""
    model, count = _one_hertz(), prod(shape)
    # Fading depends on Doppler times time alone, so one model serves every trajectory.
    cycles = doppler_hz * step_s
    gains, _ = model(ceil(count / model.num_clusters), steps, 1 / cycles if cycles else inf)
    unit = gains.numpy() * model.mean_powers.numpy()[:, None] ** -0.5
    return unit.reshape(-1, steps)[:count].reshape(*shape, steps)


@cache
def _one_hertz() -> TDL:
    return TDL(
        "A30", carrier_frequency=speed_of_light, min_speed=1.0, precision="single", device="cpu"
    )
