"""Additive Gaussian noise. Pilots, blocks and the data of coded links all get theirs here."""

import numpy as np

from chanlab.radio.arrays import Complex, Real, expand, white_noise


def add_noise(signal: Complex, noise_var: Real, rng: np.random.Generator) -> Complex:
    """`signal` plus independent noise, whose variance broadcasts from the leading axes.

    What is taken from `rng` depends on the signal's shape alone. So a higher variance on some
    subcarriers leaves the noise on all the others as it was.
    """
    deviation = expand(np.sqrt(noise_var).astype(np.float32), signal.ndim)
    return signal + deviation * white_noise(rng, signal.shape)
