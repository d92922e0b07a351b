import numpy as np
import pytest
from scipy.constants import speed_of_light
from sionna.phy.channel.tr38901 import TDL

from chanlab.radio.channels.fading import rayleigh
from chanlab.simulators.seeding import seeded_sionna

TAPS, STEPS = 12, 300


@pytest.mark.parametrize("cycles", [1e-4, 0.02, 0.3, 1, 2.9, 9, 16, 40])
def test_the_processes_are_those_that_sionna_gives_at_every_step(cycles):
    model = TDL("A30", carrier_frequency=speed_of_light, min_speed=1.0)  # a Doppler shift of 1 Hz
    with seeded_sionna(5):
        expected = model(1, STEPS, STEPS / cycles)[0].reshape(TAPS, STEPS).numpy().T
    with seeded_sionna(5):
        fading = rayleigh((TAPS,), STEPS, np.array([cycles / STEPS]))
    assert (fading.weights is None) == (cycles > 16)
    found = fading.at_steps(fading.gains)[0] * model.mean_powers.numpy() ** 0.5
    assert np.linalg.norm(found - expected) < 2e-5 * np.linalg.norm(expected)


def test_trajectories_of_one_group_keep_their_own_doppler():
    cycles = np.array([0, 0.001, 0.01])
    with seeded_sionna(0):
        fading = rayleigh((400,), STEPS, cycles)
    change = np.mean(np.abs(np.diff(fading.at_steps(fading.gains), axis=1)) ** 2, axis=(1, 2))
    np.testing.assert_allclose(change, 2 * (np.pi * cycles) ** 2, rtol=0.1, atol=1e-12)
