"""The posterior mean over a bank of factored filters, one slot at a time.

`posterior` has the equations. The product of the three axes is too large to try whole, so:

1. Rank the antenna correlations, under the pooled delay profile and the last slot's Doppler.
2. Rank the delay profiles under the best correlations, and keep a shortlist.
3. If no profile fits, add a hypothesis of the paths that the pilots show.
4. Weigh the shortlist against every Doppler spectrum, and mix the estimates.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Self

import numpy as np

from chanlab.estimators.families.bayes import posterior
from chanlab.estimators.families.bayes.paths import PathFinder
from chanlab.estimators.families.bayes.screen import Screen, resolves_paths
from chanlab.estimators.stages.arrays import TINY, padded
from chanlab.radio.arrays import Complex, Index, Real, squared
from chanlab.radio.factored import Modes, Space, time_modes
from chanlab.radio.layout import PilotLayout
from chanlab.radio.noise import estimate_noise_var, fit_noise_var, running_mean, signal_power
from chanlab.radio.observation import Observation

_UNIT_NOISE = np.ones((), np.float32)


@dataclass(frozen=True)
class Hypotheses:
    """The covariances along one axis. The first is the one to assume while others are ranked."""

    roots: Sequence[Complex]
    weights: Real  # their prior probabilities


@dataclass(frozen=True)
class DopplerModes:
    """The time modes of every Doppler spectrum, padded with modes of power zero."""

    analysis: Complex  # [spectrum, mode, pilot symbol of the window]
    powers: Real  # [spectrum, mode]
    synthesis: Complex  # [spectrum, symbol, mode]
    footprint: Real  # [spectrum, symbol, mode]

    @classmethod
    def of(cls, modes: list[Modes]) -> Self:
        return cls(
            analysis=padded([each.analysis.T for each in modes]),
            powers=padded([each.powers for each in modes]),
            synthesis=padded([each.synthesis.T for each in modes]),
            footprint=padded([each.footprint.T for each in modes]),
        )


class Bank:
    """The filters for one layout. The exported form reads the public attributes as its tables.

    A *space* is a hypothesis over antennas and frequency: one correlation with one delay profile.

    Args:
        layout: The pilots and the grid.
        time: Roots over the symbols of one or more whole slots, which are the longest window.
        antenna: Roots over the antennas.
        frequency: Roots over the subcarriers.
        shortlist: The most spaces that are run in full.
        sparse: Whether to look for paths where no delay profile fits.
    """

    def __init__(
        self,
        layout: PilotLayout,
        time: Hypotheses,
        antenna: Hypotheses,
        frequency: Hypotheses,
        shortlist: int,
        sparse: bool,
    ) -> None:
        self.layout = layout
        self.shortlist = shortlist
        self.time_log_prior = np.log(time.weights)
        self.antenna_log_prior = np.log(antenna.weights)
        self.frequency_log_prior = np.log(frequency.weights)
        self.windows = [  # for 1, 2, ... slots of pilots
            DopplerModes.of([time_modes(root, layout, slots) for root in time.roots])
            for slots in range(1, len(time.roots[0]) // layout.symbols + 1)
        ]
        # [correlation][profile]
        self.spaces = Space.grid(antenna.roots, frequency.roots, layout.pilot_index)
        self._all_profiles = cache(lambda correlation: _side_by_side(self.spaces[correlation]))
        self.screen: Screen | None = None
        self.path_finder: PathFinder | None = None
        if resolves_paths(layout):
            self.screen = Screen(layout, [space.frequency for space in self.spaces[0]])
            if sparse:
                self.path_finder = PathFinder(layout)

    def estimate_noise(self, values: Complex) -> Real:
        """The noise variance, [batch, slot], under the pooled delay profile or the widest.

        Whichever leaves less unexplained is taken: signal that a profile misses looks like noise.
        """
        one_slot = self.windows[0]
        found = []
        for space in self.spaces[0][: posterior.NOISE_PROFILES]:
            modes = one_slot.analysis[0] @ space.analyse(values.swapaxes(2, 3))
            prior = np.multiply.outer(one_slot.powers[0], space.powers)
            found.append(fit_noise_var(values, squared(modes)[..., prior > 0], prior[prior > 0]))
        return np.minimum(*found)

    def corrected_noise_var(self, observation: Observation, noise_var: Real) -> Real:
        """The given noise variance, raised where the pilots so far show several times as much."""
        given_mean = running_mean(noise_var)
        rough = estimate_noise_var(observation, rough=True)
        if not posterior.contradicts(rough, given_mean).any():  # spares the slower measurement
            return noise_var
        fitted = self.estimate_noise(observation.values)
        return posterior.corrected_noise_var(noise_var, given_mean, rough, fitted)

    def estimate(self, values: Complex, noise_var: Real) -> tuple[Complex, Real]:
        """The channel and its error variance, both [batch, slot, antenna, symbol, subcarrier].

        `values` are an observation's, and `noise_var` is [batch, slot].
        """
        layout = self.layout
        channel = np.empty(layout.channel_shape(values.shape), np.complex64)
        error_var = np.empty(channel.shape, np.float32)
        grid = (layout.symbols, layout.antennas, layout.subcarriers)
        for row, trajectory in enumerate(values.swapaxes(2, 3)):
            doppler = 0  # the likeliest spectrum of the slot before
            for slot, noise in enumerate(noise_var[row].tolist()):
                window = trajectory[max(0, slot + 1 - len(self.windows)) : slot + 1]
                dopplers = self.windows[len(window) - 1]
                pilots = window.reshape(-1, *window.shape[2:]) * noise**-0.5
                spaces, log_prior, snr = self._rank(pilots, dopplers, doppler)
                mean, variance, doppler = self._combine(pilots, dopplers, spaces, log_prior, snr)
                np.multiply(mean.reshape(grid).swapaxes(0, 1), noise**0.5, out=channel[row, slot])
                np.multiply(variance.reshape(grid).swapaxes(0, 1), noise, out=error_var[row, slot])
        return channel, error_var

    def _rank(
        self, pilots: Complex, dopplers: DopplerModes, doppler: int
    ) -> tuple[list[Space], Real, float]:
        """Steps 1 to 3: the shortlist, its log priors, and the measured SNR.

        `pilots` are [pilot symbol of the window, antenna, pilot_subcarrier], in unit noise.
        """
        count = pilots.shape[-1]
        time_powers = dopplers.powers[doppler]
        time_powers = time_powers[time_powers > 0]
        in_time = dopplers.analysis[doppler, : len(time_powers)] @ pilots.reshape(len(pilots), -1)
        in_time = in_time.reshape(-1, *pilots.shape[1:])
        correlations, snr = self._rank_correlations(in_time, time_powers)

        misfit = 0.0
        if self.screen:
            strong = posterior.strong_modes(time_powers)
            snapshots = in_time[strong].reshape(-1, count)
            scores, misfit = self.screen.score(snapshots, snr * time_powers[strong].mean())
            correlations = correlations[:1]
        else:
            scores = np.array(
                [self._score_profiles(each, in_time, snr * time_powers) for each in correlations]
            )
        log_prior = np.add.outer(self.antenna_log_prior[correlations], self.frequency_log_prior)
        leaders = _leaders((log_prior + scores).ravel(), self.shortlist)
        places = (divmod(leader, log_prior.shape[1]) for leader in leaders.tolist())
        spaces = [self.spaces[correlations[row]][profile] for row, profile in places]
        log_prior = log_prior.ravel()[leaders]

        if self.path_finder and misfit > posterior.PATH_SEARCH_MISFIT:
            detectable = posterior.detectable_modes(time_powers, snr, count)
            if found := self.path_finder.find(in_time[detectable].reshape(-1, count)):
                root, delays_log_prior = found
                spaces.append(Space(spaces[0].antenna, Modes.of(root, self.layout.pilot_index[0])))
                log_prior = np.append(log_prior, delays_log_prior + posterior.PATHS_LOG_PRIOR)
        return spaces, log_prior, snr

    def _rank_correlations(self, in_time: Complex, time_powers: Real) -> tuple[Index, float]:
        """The best antenna correlations and the SNR, from pilots [time mode, antenna, pilot]."""
        pooled = [profiles[0] for profiles in self.spaces]
        modes, powers, sizes = _analyse(pooled, in_time)
        energies = squared(modes)
        prior = np.multiply.outer(time_powers, powers)
        snr = signal_power(energies[:, : sizes[0]], prior[:, : sizes[0]], _UNIT_NOISE).item()
        if len(pooled) == 1:
            return np.zeros(1, int), snr
        evidence, _ = _log_evidence(energies, snr * prior, sizes)
        return _leaders(evidence + self.antenna_log_prior, posterior.RANKED_CORRELATIONS), snr

    def _score_profiles(self, correlation: int, rows: Complex, row_powers: Real) -> Real:
        """The log likelihood of every delay profile, from pilots [time mode, antenna, pilot]."""
        antenna = self.spaces[correlation][0].antenna
        # Where the antennas have a factor of their own, all correlations share the profiles' modes.
        analysis, powers, sizes = self._all_profiles(0 if antenna else correlation)
        if antenna:
            rows = antenna.analysis.T @ rows
            row_powers = np.multiply.outer(row_powers, antenna.powers).ravel()
        energies = squared(rows.reshape(len(row_powers), -1) @ analysis)
        return _log_evidence(energies, np.multiply.outer(row_powers, powers), sizes)[0]

    def _combine(
        self,
        pilots: Complex,
        dopplers: DopplerModes,
        spaces: list[Space],
        log_prior: Real,
        snr: float,
    ) -> tuple[Complex, Real, int]:
        """Step 4: mean and variance, [symbol * antenna * subcarrier], and the likeliest Doppler."""
        in_space, powers, sizes = _analyse(spaces, pilots)
        prior = np.multiply.outer(snr * dopplers.powers, powers)  # [spectrum, time mode, mode]
        modes = (dopplers.analysis.reshape(-1, len(pilots)) @ in_space).reshape(prior.shape)
        evidence, power_factors = _log_evidence(squared(modes), prior, sizes)
        log_weights = evidence + self.time_log_prior[:, None] + log_prior  # [spectrum, space]
        weights = np.exp(log_weights - log_weights.max())
        by_doppler = weights.sum(axis=1)
        likely = posterior.worth_keeping(by_doppler, by_doppler.max())
        weights = weights[likely].astype(np.float32) + np.float32(TINY)
        by_space = weights.sum(axis=0)

        power_factors = power_factors[likely].repeat(sizes, axis=1)[:, None]
        mean, variance = posterior.mix_dopplers(
            modes[likely],
            gain=snr * power_factors / (1 + power_factors * prior[likely]),
            shares=(weights / by_space).repeat(sizes, axis=1)[:, None],
            synthesis=dopplers.synthesis[likely],
            footprint=dopplers.footprint[likely],
            powers=powers,
        )
        return *_mix_spaces(spaces, sizes, by_space, mean, variance), int(by_doppler.argmax())


def _mix_spaces(
    spaces: list[Space], sizes: Index, weights: Real, mode_means: Complex, mode_variances: Real
) -> tuple[Complex, Real]:
    """From each space's modes, side by side as [symbol, mode], to the posterior on the grid."""
    kept = np.flatnonzero(posterior.worth_keeping(weights, weights.max()))
    weights = weights[kept] / weights[kept].sum()
    ends = sizes.cumsum()
    parts = [(spaces[i], slice(ends[i] - sizes[i], ends[i])) for i in kept]
    means = np.array([space.synthesise(mode_means[:, part]).ravel() for space, part in parts])
    mean = np.dot(weights, means)  # with a single row, far quicker than @
    means -= mean
    variance = np.dot(weights, squared(means))
    for weight, (space, part) in zip(weights, parts, strict=True):
        variance += space.variance(weight * mode_variances[:, part]).ravel()
    return mean, variance


def _side_by_side(spaces: list[Space]) -> tuple[Complex, Real, Index]:
    """The analysis matrices and powers over frequency, joined; and each one's number of modes."""
    powers = [space.frequency.powers for space in spaces]
    analysis = np.hstack([space.frequency.analysis for space in spaces])
    return analysis, np.concatenate(powers), np.array([len(each) for each in powers])


def _analyse(spaces: list[Space], pilots: Complex) -> tuple[Complex, Real, Index]:
    """The pilots in the modes of each space, joined; their powers; and each space's number."""
    powers = [space.powers for space in spaces]
    modes = np.concatenate([space.analyse(pilots) for space in spaces], axis=-1)
    return modes, np.concatenate(powers), np.array([len(each) for each in powers])


def _log_evidence(energies: Real, prior: Real, sizes: Index) -> tuple[Real, Real]:
    """For [..., row, mode], where the hypotheses lie side by side and own `sizes` modes each."""
    starts = sizes.cumsum() - sizes
    return posterior.log_evidence(
        energies,
        prior,
        total=lambda terms: np.add.reduceat(terms.sum(axis=-2), starts, axis=-1),
        to_modes=lambda values: values.repeat(sizes, axis=-1)[..., None, :],
    )


def _leaders(scores: Real, most: int) -> Index:
    """The places of the best scores, best first, without those that are too far behind."""
    best = np.argsort(-scores)[:most]
    return best[scores[best] >= scores[best[0]] - posterior.PRUNING_MARGIN_NATS]
