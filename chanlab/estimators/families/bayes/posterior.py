"""The equations and thresholds of `bayes`, which `bank` and its exported form share.

Hypothesis i is a Doppler spectrum, an antenna correlation, a delay profile and a power. In its own
modes (see `radio.factored`) the pilots z are independent with the variances s + noise_var, so with
x = s / noise_var

    log p(pilots | i) = sum |z|^2 / noise_var * x / (1 + x) - log(1 + x) + constant
    estimate          = sum_i p(i | pilots) estimate_i
    error variance    = sum_i p(i | pilots) (error variance_i + |estimate_i - estimate|^2)

The functions take NumPy arrays or tensors, with any leading axes. Pilots are divided by the noise's
standard deviation beforehand, so that the noise variance is 1 and a power is an SNR.
"""

from collections.abc import Callable

from chanlab.radio.arrays import Array, namespace, squared

# A hypothesis that is this far behind in a ranking does not catch up later.
PRUNING_MARGIN_NATS = 20.0
# The antenna correlations under which delay profiles are ranked. With a screen, only the best.
RANKED_CORRELATIONS = 2
# Paths are looked for when the best profile is this many standard deviations from fitting.
PATH_SEARCH_MISFIT = 0.5
PATHS_LOG_PRIOR = -2.0  # of the hypothesis that the channel is a few paths, before their delays
# The pooled delay profile and the widest come first. They measure the noise.
NOISE_PROFILES = 2

# The power's prior is an inverse gamma about the measured power, worth this many modes.
_POWER_PRIOR_MODES = 2.0
_LEAST_WEIGHT = 0.04  # of the best hypothesis's, for another to be worth synthesising
_STRONG_MODE_SHARE = 0.3  # of the first time mode's power
_DETECTABLE_SNR = 30.0  # of a time mode, summed over the band
_NOISE_CONTRADICTION = 3.0  # times the given noise variance


def contradicts(measured_var: Array, given_var: Array) -> Array:
    """Whether the pilots show so much noise that the given variance is not to be trusted."""
    return measured_var > _NOISE_CONTRADICTION * given_var


def corrected_noise_var(noise_var: Array, given_mean: Array, rough: Array, fitted: Array) -> Array:
    """The given noise variance, raised where both of two measurements contradict it.

    Told of too little noise, the weakest modes would fit it and amplify it. All are [batch, slot],
    and all but `noise_var` are means over the slots so far.
    """
    too_small = contradicts(rough, given_mean) & contradicts(fitted, given_mean)
    return noise_var * namespace(noise_var).where(too_small, fitted / given_mean, 1.0)


def strong_modes(time_powers: Array) -> Array:
    """Which time modes, [..., mode], the screen ranks the delay profiles by."""
    return time_powers > _STRONG_MODE_SHARE * time_powers[..., :1]


def detectable_modes(time_powers: Array, snr: Array, pilots: int) -> Array:
    """Which time modes paths are looked for in: one that faded from the first may show there."""
    return (snr * time_powers * pilots > _DETECTABLE_SNR) | (time_powers == time_powers[..., :1])


def log_evidence(
    energies: Array,
    prior: Array,
    total: Callable[[Array], Array],
    to_modes: Callable[[Array], Array],
) -> tuple[Array, Array]:
    """Each hypothesis's log likelihood, and the factor on its power at which that holds.

    The factor is one fixed-point step toward the most probable one.

    Args:
        energies: |z|^2 of each mode.
        prior: x of each mode, at the measured power.
        total: Sums over the modes of each hypothesis.
        to_modes: Gives each mode the value of its hypothesis.
    """
    xp = namespace(energies)
    inverse = 1 / (1 + prior)
    gain = prior * inverse
    explained = total(gain * inverse * energies)
    power_factor = (explained + _POWER_PRIOR_MODES) / (total(gain) + _POWER_PRIOR_MODES)

    prior = prior * to_modes(power_factor)
    variance = 1 + prior
    log_likelihood = total(energies * prior / variance - xp.log(variance))
    power_cost = _POWER_PRIOR_MODES * (xp.log(power_factor) + 1 / power_factor)
    return log_likelihood - power_cost, power_factor


def worth_keeping(weights: Array, largest: Array) -> Array:
    """Which posterior weights are large enough to take part in the estimate."""
    return weights > _LEAST_WEIGHT * largest


def mix_dopplers(
    modes: Array, gain: Array, shares: Array, synthesis: Array, footprint: Array, powers: Array
) -> tuple[Array, Array]:
    """The posterior mean and variance over the Doppler spectra, [..., symbol, space mode].

    They are mixed while still in the modes over antennas and frequency, where that is cheap.

    Args:
        modes: The pilots, [..., spectrum, time mode, space mode].
        gain: The Wiener gain of each of those, over its prior variance.
        shares: Each spectrum's posterior weight, [..., spectrum, 1, space mode or 1].
        synthesis: From time modes to symbols, [spectrum, symbol, time mode].
        footprint: The same for variances.
        powers: The prior variance of each space mode.
    """
    means = synthesis @ (modes * gain)
    mean = (means * shares).sum(axis=-3)
    variances = footprint @ gain + powers * squared(means - mean[..., None, :, :])
    return mean, (shares * variances).sum(axis=-3)
