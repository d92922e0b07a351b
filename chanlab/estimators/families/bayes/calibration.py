"""A factor that makes the error variance true on held-out channels.

A short shortlist leaves out some uncertainty about the delay profile, and most of it where noise
hides which one is right. So the factor depends on the noise's share of the observation's power:

    log factor = offset + slope * min(noise_var, 1)
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from chanlab.estimators.scale import normalise
from chanlab.radio.arrays import Array, namespace, squared, to_db
from chanlab.radio.channel_set import ChannelSet
from chanlab.radio.measures import measure
from chanlab.radio.observation import Estimate, Observation

_FEWEST_TRAJECTORIES = 20  # fewer would measure the factor with an error as large as itself
_ENOUGH_SLOTS = 100  # at each SNR
_RIDGE = 1e-2  # keeps the line level where the SNRs are too close to give it a slope


class Calibration(NamedTuple):
    offset: float = 0.0
    slope: float = 0.0

    def factor(self, noise_var: Array) -> Array:
        """For the noise variance of a normalised observation, as an array or a tensor."""
        return namespace(noise_var).exp(self.offset + self.slope * noise_var.clip(max=1))


def calibrate(
    estimate: Callable[[Observation], Estimate], held_out: ChannelSet, has_time: Callable[[], bool]
) -> Calibration:
    """Fit the line to one point for each SNR. Too few channels or too little time give none."""
    if len(held_out) < _FEWEST_TRAJECTORIES:
        return Calibration()
    count = max(_FEWEST_TRAJECTORIES, _ENOUGH_SLOTS // held_out.scenario.trajectory_shape[0])
    channels = held_out.take(np.random.default_rng(0).permutation(len(held_out))[:count])
    if not channels.has_truth:
        return _blind(estimate, channels) if has_time() else Calibration()
    points = []
    for snr_db in channels.scenario.snr_db:
        true_error = 0.0
        stated_error = 0.0
        noise_shares = []
        for batch in channels.at_snr(snr_db):
            if not has_time():
                return Calibration()
            found = estimate(batch.observation)
            used = batch.observation.layout.used
            true_error += squared(found.channel - batch.truth)[..., used].sum(dtype=np.float64)
            stated_error += found.error_var[..., used].sum(dtype=np.float64)
            _, power = normalise(batch.observation)
            noise_shares.append(found.noise_var / np.where(power > 0, power, 1)[:, None])
        mean_share = np.concatenate(noise_shares).clip(0, 1).mean()
        points.append((mean_share, np.log(true_error / stated_error)))
    share, log_factor = np.transpose(points)
    centred = share - share.mean()
    slope = centred @ log_factor / (centred @ centred + _RIDGE)
    return Calibration(float(log_factor.mean() - slope * share.mean()), float(slope))


def _blind(estimate: Callable[[Observation], Estimate], captures: ChannelSet) -> Calibration:
    """The least factor that brings the stated error into the blind score's interval."""
    errors = measure(estimate, captures)
    stated_error = 0.0
    for batch in captures.at_snr(errors.snr_db[0]):
        assert batch.labelled is not None
        error_var = estimate(batch.observation).error_var
        stated_error += (error_var * batch.labelled).sum(dtype=np.float64)
    stated_db = float(to_db(stated_error / errors.power.sum()))
    excess_db = np.clip(stated_db, *errors.interval_db()) - stated_db
    return Calibration(float(excess_db * np.log(10) / 10))
