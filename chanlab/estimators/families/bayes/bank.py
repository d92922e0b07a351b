"""The posterior mean over a bank of factored filters, one slot at a time.

Hypothesis i is a Doppler spectrum, an antenna correlation, a delay profile and a power. In its own
modes (see `radio.factored`) the pilots z are independent with the variances s + noise_var, so with
x = s / noise_var

    log p(pilots | i) = sum |z|^2 / noise_var * x / (1 + x) - log(1 + x) + constant
    estimate          = sum_i p(i | pilots) estimate_i
    error variance    = sum_i p(i | pilots) (error variance_i + |estimate_i - estimate|^2)

The product of the three axes is too large to try whole. Correlations are ranked first, then delay
profiles under the best of them, and only a shortlist meets every Doppler spectrum.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Self

import numpy as np

from chanlab.estimators.families.bayes.paths import PathFinder
from chanlab.estimators.families.bayes.screen import Screen, resolves_paths
from chanlab.radio.arrays import Complex, Index, Real
from chanlab.radio.factored import Modes, Space, squared, time_modes
from chanlab.radio.layout import PilotLayout
from chanlab.radio.noise import estimate_noise_var, fit_noise_var, running_mean, signal_power
from chanlab.radio.observation import Observation

# The power's prior: an inverse gamma about the measured power, worth this many modes.
_POWER_PRIOR = 2.0
# A hypothesis this far behind in a ranking does not catch up later.
_HOPELESS_NATS = 20.0
_LEAST_WEIGHT = 0.04  # of the best one's, to be worth synthesising
_SPARSE_LOG_PRIOR = -2.0
# Paths are looked for when the best profile is this many standard deviations from fitting.
_MISFIT = 0.5
_AUDIBLE = 30.0  # the SNR of a time mode, summed over the band
_CONTRADICTS = 3.0  # times the given noise variance


@dataclass(frozen=True)
class Hypotheses:
    """The covariances along one axis. The first is the one to assume while others are ranked."""

    roots: Sequence[Complex]
    weights: Real


@dataclass(frozen=True)
class _Dopplers:
    """The time modes of every Doppler spectrum, padded with modes of power zero."""

    analysis: Complex  # [spectrum, mode, pilot symbol of the window]
    powers: Real  # [spectrum, mode]
    synthesis: Complex  # [spectrum, symbol, mode]
    footprint: Real

    @classmethod
    def of(cls, modes: list[Modes]) -> Self:
        most = max(len(each.powers) for each in modes)

        def stack(arrays: list[np.ndarray]) -> np.ndarray:
            padded = np.zeros((len(arrays), most, *arrays[0].shape[1:]), arrays[0].dtype)
            for row, array in zip(padded, arrays, strict=True):
                row[: len(array)] = array
            return padded

        return cls(
            stack([each.analysis.T for each in modes]),
            stack([each.powers for each in modes]),
            stack([each.synthesis for each in modes]).swapaxes(1, 2).copy(),
            stack([each.footprint for each in modes]).swapaxes(1, 2).copy(),
        )


class Bank:
    """The filters for one layout."""

    def __init__(
        self,
        layout: PilotLayout,
        time: Hypotheses,
        antenna: Hypotheses,
        frequency: Hypotheses,
        shortlist: int,
        sparse: bool,
    ) -> None:
        self._layout, self._shortlist = layout, shortlist
        self._time_prior = np.log(time.weights)
        self._antenna_prior = np.log(antenna.weights)
        self._frequency_prior = np.log(frequency.weights)
        self._windows = [
            _Dopplers.of([time_modes(root, layout, slots) for root in time.roots])
            for slots in range(1, len(time.roots[0]) // layout.symbols + 1)
        ]
        self._spaces = Space.grid(antenna.roots, frequency.roots, layout.pilot_index)
        self._joined = cache(lambda correlation: _side_by_side(self._spaces[correlation]))
        wide = resolves_paths(layout)
        self._screen = Screen(layout, [s.frequency for s in self._spaces[0]]) if wide else None
        self._paths = PathFinder(layout) if wide and sparse else None

    def estimate(self, values: Complex, noise_var: Real) -> tuple[Complex, Real]:
        """The channel and its error variance, both [batch, slot, antenna, symbol, subcarrier]."""
        shape = self._layout.channel_shape(values.shape)
        channel, error_var = np.empty(shape, np.complex64), np.empty(shape, np.float32)
        grid = (shape[3], shape[2], shape[4])
        for row, trajectory in enumerate(values.swapaxes(2, 3)):
            doppler = 0
            for slot, noise in enumerate(noise_var[row].tolist()):
                window = trajectory[max(0, slot + 1 - len(self._windows)) : slot + 1]
                dopplers = self._windows[len(window) - 1]
                pilots = window.reshape(-1, *window.shape[2:]) * noise**-0.5
                spaces, log_prior, snr = self._rank(pilots, dopplers, doppler)
                mean, variance, doppler = self._combine(pilots, dopplers, spaces, log_prior, snr)
                np.multiply(mean.reshape(grid).swapaxes(0, 1), noise**0.5, out=channel[row, slot])
                np.multiply(variance.reshape(grid).swapaxes(0, 1), noise, out=error_var[row, slot])
        return channel, error_var

    def estimate_noise(self, values: Complex) -> Real:
        """[batch, slot], under the pooled covariance or the most cautious profile.

        Whichever leaves less unexplained is taken: signal that a profile misses looks like noise.
        """
        dopplers, found = self._windows[0], []
        for space in self._spaces[0][:2]:
            modes = dopplers.analysis[0] @ space.analyse(values.swapaxes(2, 3))
            prior = np.multiply.outer(dopplers.powers[0], space.powers)
            found.append(fit_noise_var(values, squared(modes)[..., prior > 0], prior[prior > 0]))
        return np.minimum(*found)

    def believable(self, observation: Observation, noise_var: Real) -> Real:
        """The given noise variance, raised where the pilots so far show several times as much.

        Told of too little noise, the weakest modes would fit it and amplify it.
        """
        claimed = running_mean(noise_var)
        doubtful = estimate_noise_var(observation, rough=True) > _CONTRADICTS * claimed
        if not doubtful.any():
            return noise_var
        ratio = self.estimate_noise(observation.values) / claimed
        return noise_var * np.where(doubtful & (ratio > _CONTRADICTS), ratio, 1)

    def _rank(
        self, pilots: Complex, dopplers: _Dopplers, doppler: int
    ) -> tuple[list[Space], Real, float]:
        """The shortlist, its log priors and the measured SNR, assuming the last slot's Doppler.

        `pilots` are [pilot symbol of the window, antenna, pilot_subcarrier], in unit noise.
        """
        time = dopplers.powers[doppler]
        time = time[time > 0]
        in_time = dopplers.analysis[doppler, : len(time)] @ pilots.reshape(len(pilots), -1)
        in_time = in_time.reshape(-1, *pilots.shape[1:])

        pooled = [row[0] for row in self._spaces]
        modes, powers, sizes = _analyse(pooled, in_time)
        energies, prior = squared(modes), np.multiply.outer(time, powers)
        snr = signal_power(energies[:, : sizes[0]], prior[:, : sizes[0]], np.ones((), "f4")).item()
        correlations = np.zeros(1, int)
        if len(pooled) > 1:
            evidence, _ = _evidence(energies, snr * prior, sizes)
            correlations = _leaders(evidence + self._antenna_prior, 2)

        misfit = 0.0
        if self._screen:
            strong = time > 0.3 * time[0]
            snapshots = in_time[strong].reshape(-1, pilots.shape[-1])
            scores, misfit = self._screen.score(snapshots, snr * time[strong].mean())
            correlations = correlations[:1]
        else:
            scores = np.array([self._score(each, in_time, snr * time) for each in correlations])
        log_prior = np.add.outer(self._antenna_prior[correlations], self._frequency_prior)
        leaders = _leaders((log_prior + scores).ravel(), self._shortlist)
        places = (divmod(leader, log_prior.shape[1]) for leader in leaders.tolist())
        spaces = [self._spaces[correlations[row]][profile] for row, profile in places]
        log_prior = log_prior.ravel()[leaders]

        if self._paths and misfit > _MISFIT:
            # A path that has faded from the strongest time mode may still show in the next.
            audible = (snr * time * pilots.shape[-1] > _AUDIBLE) | (time == time[0])
            if found := self._paths.find(in_time[audible].reshape(-1, pilots.shape[-1])):
                paths = Modes.of(found[0], self._layout.pilot_index[0])
                spaces.append(Space(spaces[0].antenna, paths))
                log_prior = np.append(log_prior, found[1] + _SPARSE_LOG_PRIOR)
        return spaces, log_prior, snr

    def _score(self, correlation: int, rows: Complex, row_powers: Real) -> Real:
        """The log likelihood of every profile, from time modes [mode, antenna, pilot]."""
        across = self._spaces[correlation][0].antenna
        analysis, powers, sizes = self._joined(0 if across else correlation)
        if across:
            rows = across.analysis.T @ rows
            row_powers = np.multiply.outer(row_powers, across.powers).ravel()
        energies = squared(rows.reshape(len(row_powers), -1) @ analysis)
        return _evidence(energies, np.multiply.outer(row_powers, powers), sizes)[0]

    def _combine(
        self, pilots: Complex, dopplers: _Dopplers, spaces: list[Space], log_prior: Real, snr: float
    ) -> tuple[Complex, Real, int]:
        """Mean and variance, [symbol * antenna * subcarrier], and the likeliest Doppler."""
        in_space, powers, sizes = _analyse(spaces, pilots)
        prior = np.multiply.outer(snr * dopplers.powers, powers)
        modes = (dopplers.analysis.reshape(-1, len(pilots)) @ in_space).reshape(prior.shape)
        evidence, levels = _evidence(squared(modes), prior, sizes)
        posterior = evidence + self._time_prior[:, None] + log_prior  # [spectrum, space]
        posterior = np.exp(posterior - posterior.max())
        by_doppler = posterior.sum(axis=1)
        likely = by_doppler > _LEAST_WEIGHT * by_doppler.max()
        posterior = posterior[likely].astype(np.float32) + np.float32(1e-20)
        by_space = posterior.sum(axis=0)

        # Doppler spectra are mixed while still in each space's modes, where it is cheap.
        levels = levels[likely].repeat(sizes, axis=1)[:, None]
        share = (posterior / by_space).repeat(sizes, axis=1)[:, None]
        gain = snr * levels / (1 + levels * prior[likely])
        each = dopplers.synthesis[likely] @ (gain * modes[likely])  # [spectrum, symbol, mode]
        mixed = (share * each).sum(axis=0)
        doubt = dopplers.footprint[likely] @ gain + powers * squared(each - mixed)
        doubt = (share * doubt).sum(axis=0)

        kept, ends = np.flatnonzero(by_space > _LEAST_WEIGHT * by_space.max()), sizes.cumsum()
        parts = [(spaces[i], slice(ends[i] - sizes[i], ends[i])) for i in kept]
        weights = by_space[kept] / by_space[kept].sum()
        means = np.array([space.synthesise(mixed[:, part]).ravel() for space, part in parts])
        mean = np.dot(weights, means)  # with a single row, far quicker than @
        means -= mean
        variance = np.dot(weights, squared(means))
        for weight, (space, part) in zip(weights, parts, strict=True):
            variance += space.variance(weight * doubt[:, part]).ravel()
        return mean, variance, int(by_doppler.argmax())


def _side_by_side(spaces: list[Space]) -> tuple[Complex, Real, Index]:
    """The last factors' analysis matrices and powers, joined; and each one's number of modes."""
    powers = [space.frequency.powers for space in spaces]
    analysis = np.hstack([space.frequency.analysis for space in spaces])
    return analysis, np.concatenate(powers), np.array([len(each) for each in powers])


def _analyse(spaces: list[Space], pilots: Complex) -> tuple[Complex, Real, Index]:
    """The pilots in the modes of each space, joined; their powers; and each space's number."""
    powers = [space.powers for space in spaces]
    modes = np.concatenate([space.analyse(pilots) for space in spaces], axis=-1)
    return modes, np.concatenate(powers), np.array([len(each) for each in powers])


def _evidence(energies: Real, prior: Real, sizes: Index) -> tuple[Real, Real]:
    """Each hypothesis's log likelihood, and the factor on its power at which that holds.

    `energies` and `prior` are [..., row, mode] in unit noise, and hypotheses own `sizes` modes each
    of the last axis. The factor is one fixed-point step toward the most probable one.
    """
    starts = sizes.cumsum() - sizes

    def total(terms: Real) -> Real:
        return np.add.reduceat(terms.sum(axis=-2), starts, axis=-1)

    inverse = 1 / (1 + prior)
    gain = prior * inverse
    level = (total(gain * inverse * energies) + _POWER_PRIOR) / (total(gain) + _POWER_PRIOR)
    prior = prior * level.repeat(sizes, axis=-1)[..., None, :]
    variance = 1 + prior
    evidence = total(energies * prior / variance - np.log(variance))
    return evidence - _POWER_PRIOR * (np.log(level) + 1 / level), level


def _leaders(scores: Real, most: int) -> Index:
    best = np.argsort(-scores)[:most]
    return best[scores[best] >= scores[best[0]] - _HOPELESS_NATS]
