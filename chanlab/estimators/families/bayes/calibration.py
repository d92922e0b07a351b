"""A factor that makes the error variance true on held-out channels.

A short shortlist leaves out doubt about the profile, most where noise hides which one is right. So
the factor's logarithm is a straight line in the noise's share of the observation's power.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from chanlab.estimators.base import normalise
from chanlab.radio.arrays import Real, to_db
from chanlab.radio.channel_set import ChannelSet
from chanlab.radio.factored import squared
from chanlab.radio.measures import measure
from chanlab.radio.observation import Estimate, Observation

_FEWEST_TRAJECTORIES = 20  # fewer would measure the factor with an error as large as itself
_ENOUGH_SLOTS = 100
_RIDGE = 1e-2  # keeps the line level where the SNRs are too close to give it a slope


class Calibration(NamedTuple):
    offset: float = 0.0
    slope: float = 0.0

    def factor(self, noise_var: Real) -> Real:
        """For the noise variance of a normalised observation."""
        return np.exp(self.offset + self.slope * np.minimum(noise_var, 1)).astype(np.float32)


def calibrate(
    estimate: Callable[[Observation], Estimate], held_out: ChannelSet, has_time: Callable[[], bool]
) -> Calibration:
    """Leaves the variance as it is if there are too few channels, or too little time."""
    if len(held_out) < _FEWEST_TRAJECTORIES:
        return Calibration()
    count = max(_FEWEST_TRAJECTORIES, _ENOUGH_SLOTS // held_out.scenario.trajectory_shape[0])
    channels = held_out.take(np.random.default_rng(0).permutation(len(held_out))[:count])
    if not channels.has_truth:
        return _blind(estimate, channels) if has_time() else Calibration()
    points = []
    for snr_db in channels.scenario.snr_db:
        true, claimed, shares = 0.0, 0.0, []
        for batch in channels.at_snr(snr_db):
            if not has_time():
                return Calibration()
            found, used = estimate(batch.observation), batch.observation.layout.used
            true += squared(found.channel - batch.truth)[..., used].sum(dtype=np.float64)
            claimed += found.error_var[..., used].sum(dtype=np.float64)
            power = normalise(batch.observation)[1]
            shares.append(found.noise_var / np.where(power > 0, power, 1)[:, None])
        points.append((np.concatenate(shares).clip(0, 1).mean(), np.log(true / claimed)))
    share, excess = np.transpose(points)
    centred = share - share.mean()
    slope = centred @ excess / (centred @ centred + _RIDGE)
    return Calibration(float(excess.mean() - slope * share.mean()), float(slope))


def _blind(estimate: Callable[[Observation], Estimate], captures: ChannelSet) -> Calibration:
    """The least factor that brings the claimed error into the blind score's interval."""
    errors = measure(estimate, captures)
    claimed = 0.0
    for batch in captures.at_snr(errors.snr_db[0]):
        assert batch.labelled is not None
        claimed += (estimate(batch.observation).error_var * batch.labelled).sum(dtype=np.float64)
    claimed_db = float(to_db(claimed / errors.power.sum()))
    excess_db = np.clip(claimed_db, *errors.interval_db()) - claimed_db
    return Calibration(float(excess_db * np.log(10) / 10))
