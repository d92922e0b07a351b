"""`bank.Bank` as a graph with fixed shapes: step for step, with its tables and its equations.

Where the bank drops a hypothesis, it stays here with a weight of zero. Every tensor has the batch
as its first axis, and a `space` axis for the hypotheses over antennas and frequency.
"""

import numpy as np
import torch
from torch import Tensor

from chanlab.estimators.families.bayes import posterior, screen
from chanlab.estimators.families.bayes.bank import Bank
from chanlab.estimators.families.bayes.calibration import Calibration
from chanlab.estimators.families.bayes.exported_paths import ExportedPathFinder
from chanlab.estimators.families.bayes.exported_spaces import SpaceTable, TensorSpaces, appended
from chanlab.estimators.families.lmmse.exported import TensorModes
from chanlab.estimators.real_tensors.split import Split, constant
from chanlab.estimators.stages.arrays import TINY
from chanlab.radio.arrays import expand, squared
from chanlab.radio.factored import Modes
from chanlab.radio.noise import likeliest_noise_var, quiet_pieces, running_mean, signal_power

_DROPPED = -1e30  # the log prior of a hypothesis that is out
_LEAST_NOISE_VAR = 1e-12  # single precision still holds its square


class BayesGraph:
    """`Bayes.estimate_normalised` as a `Graph`."""

    def __init__(self, bank: Bank, calibration: Calibration) -> None:
        self._bank = bank
        self._layout = bank.layout
        self._calibration = calibration
        self._table = SpaceTable(bank.spaces)
        self._windows = [
            TensorModes.of(
                Modes(each.analysis.mT, each.powers, each.synthesis.mT, each.footprint.mT)
            )
            for each in bank.windows
        ]
        self._screen = _ExportedScreen(bank.screen) if bank.screen else None
        self._path_finder = ExportedPathFinder(bank.path_finder) if bank.path_finder else None

    def __call__(self, values: Split, noise_var: Tensor) -> tuple[Split, Tensor]:
        noise_var = posterior.corrected_noise_var(
            noise_var, running_mean(noise_var), self._rough_noise(values), self._fit_noise(values)
        )
        channels = []
        variances = []
        doppler = torch.zeros_like(noise_var[:, 0]).long()  # the likeliest of the slot before
        for slot in range(values.shape[1]):
            length = min(slot + 1, len(self._windows))
            dopplers = self._windows[length - 1]
            noise = noise_var[:, slot]
            window = values[:, slot + 1 - length : slot + 1].transpose(2, 3).flatten(1, 2)
            pilots = window / expand(noise.sqrt(), 4)
            spaces, log_prior, snr = self._rank(pilots, dopplers.take(doppler))
            mean, variance, doppler = self._combine(pilots, dopplers, spaces, log_prior, snr)
            channels.append((mean * expand(noise.sqrt(), 3)).to_parts())
            variances.append(variance * expand(self._calibration.factor(noise) * noise, 3))
        grid = (self._layout.antennas, self._layout.subcarriers)
        channel = torch.stack(channels, dim=1).unflatten(3, grid).transpose(2, 3)
        error_var = torch.stack(variances, dim=1).unflatten(3, grid).transpose(2, 3)
        return Split.from_parts(channel), error_var

    def _rough_noise(self, values: Split) -> Tensor:
        """`radio.noise.estimate_noise_var` on the first piece of the band, [batch, slot]."""
        antennas, piece, basis = quiet_pieces(self._layout)[0]
        quiet = values[:, :, antennas, ..., piece] @ Split.of(basis)
        return running_mean(squared(quiet).flatten(2).mean(dim=2))

    def _fit_noise(self, values: Split) -> Tensor:
        """`Bank.estimate_noise`."""
        one_slot = self._bank.windows[0]
        rows = Split.of(one_slot.analysis[0]) @ values.transpose(2, 3).flatten(3)
        rows = rows.unflatten(3, (self._layout.antennas, -1))
        by_pilot = squared(values).flatten(2)
        total = running_mean(by_pilot.sum(dim=2))
        count = int(by_pilot.shape[2])
        found = []
        for space in self._bank.spaces[0][: posterior.NOISE_PROFILES]:
            antenna = TensorModes.of(space.antenna) if space.antenna else None
            modes = TensorSpaces(antenna, TensorModes.of(space.frequency)).analyse(rows)
            prior = np.multiply.outer(one_slot.powers[0], space.powers).ravel()
            occupied = np.flatnonzero(prior)
            energies = running_mean(squared(modes).flatten(2)[:, :, torch.tensor(occupied)])
            powers = constant(prior[occupied])
            found.append(likeliest_noise_var(total, energies, powers, count, _LEAST_NOISE_VAR))
        return torch.minimum(*found)

    def _rank(self, pilots: Split, doppler: TensorModes) -> tuple[TensorSpaces, Tensor, Tensor]:
        """The shortlist, its log priors, [batch, space], and the measured SNR, [batch, 1]."""
        table = self._table
        time_powers = doppler.powers
        in_time = doppler.analysis.mT @ pilots.flatten(2)
        in_time = in_time.unflatten(2, (self._layout.antennas, -1))
        correlations, antenna_log_prior, snr = self._rank_correlations(in_time, time_powers)

        if self._screen:
            scores, misfit = self._screen.score(in_time, time_powers, snr)
        else:
            scores = self._score_profiles(correlations, in_time, snr * time_powers)
        log_prior = antenna_log_prior[..., None] + constant(self._bank.frequency_log_prior)
        log_prior = log_prior.flatten(1)
        leaders, pruning = _leaders(log_prior + scores, self._bank.shortlist)
        correlation = correlations.gather(1, leaders // table.profiles)
        spaces = table.take(correlation, leaders % table.profiles)
        log_prior = log_prior.gather(1, leaders) + pruning

        if self._path_finder:
            pilot_count = self._layout.pilot_index.shape[1]
            detectable = posterior.detectable_modes(time_powers, snr, pilot_count).float()
            snapshots = (in_time * expand(detectable, 4)).flatten(1, 2)
            count = self._layout.antennas * detectable.sum(dim=1, keepdim=True)
            paths, delays_log_prior, is_sparse = self._path_finder.find(snapshots, count)
            # With a screen, the whole shortlist has the same antenna correlation.
            antenna = table.antenna.take(correlations) if table.antenna else None
            spaces = TensorSpaces(antenna, appended(spaces.frequency, paths))
            competes = is_sparse & (misfit > posterior.PATH_SEARCH_MISFIT)
            pruning = _DROPPED * (~competes).float()
            paths_log_prior = delays_log_prior + posterior.PATHS_LOG_PRIOR + pruning
            log_prior = torch.cat([log_prior, paths_log_prior], dim=1)
        return spaces, log_prior, snr

    def _rank_correlations(
        self, in_time: Split, time_powers: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The best antenna correlations and their log priors, [batch, rank]; and the SNR."""
        pooled = self._table.take(torch.arange(self._table.correlations), torch.tensor([0]))
        energies = squared(pooled.analyse(in_time[:, None]))
        prior = time_powers[:, None, :, None] * pooled.powers[:, None]
        snr = signal_power(energies[:, 0], prior[:, 0], constant(1))[:, 0]
        evidence, _ = _log_evidence(energies, expand(snr, 4) * prior)
        log_prior = constant(self._bank.antenna_log_prior)
        most = 1 if self._screen else posterior.RANKED_CORRELATIONS
        correlations, pruning = _leaders(evidence + log_prior, most)
        return correlations, log_prior[correlations] + pruning, snr

    def _score_profiles(self, correlations: Tensor, in_time: Split, time_snr: Tensor) -> Tensor:
        """The log likelihood of every delay profile, [batch, rank * profile]."""
        profiles = torch.arange(self._table.profiles)[None, None]
        spaces = self._table.take(correlations[..., None], profiles)
        prior = time_snr[:, None, None, :, None] * spaces.powers[:, :, :, None]
        evidence, _ = _log_evidence(squared(spaces.analyse(in_time[:, None, None])), prior)
        return evidence.flatten(1)

    def _combine(
        self,
        pilots: Split,
        dopplers: TensorModes,
        spaces: TensorSpaces,
        log_prior: Tensor,
        snr: Tensor,
    ) -> tuple[Split, Tensor, Tensor]:
        """Mean and variance, [batch, symbol, antenna * subcarrier], and the likeliest Doppler."""
        # [batch, space, spectrum, time mode, space mode]
        modes = dopplers.analysis.mT @ spaces.analyse(pilots[:, None])[:, :, None]
        powers = spaces.powers[:, :, None, None]
        snr = expand(snr, 5)
        prior = snr * dopplers.powers[..., None] * powers
        evidence, power_factors = _log_evidence(squared(modes), prior)
        evidence = evidence - (evidence + log_prior[..., None]).amax(dim=(1, 2), keepdim=True)
        weights = (evidence + constant(self._bank.time_log_prior) + log_prior[..., None]).exp()
        by_doppler = weights.sum(dim=1, keepdim=True)
        likely = posterior.worth_keeping(by_doppler, by_doppler.amax(dim=2, keepdim=True))
        weights = (weights + TINY) * likely
        by_space = weights.sum(dim=2, keepdim=True)

        power_factors = expand(power_factors, 5)
        in_modes = posterior.mix_dopplers(
            modes,
            gain=snr * power_factors / (1 + power_factors * prior),
            shares=expand(weights / by_space, 5),
            synthesis=dopplers.synthesis.mT,
            footprint=dopplers.footprint.mT,
            powers=powers,
        )
        means, variances = spaces.synthesise(*in_modes)

        kept = by_space * posterior.worth_keeping(by_space, by_space.amax(dim=1, keepdim=True))
        shares = expand(kept / kept.sum(dim=1, keepdim=True), 4)
        mean = (means * shares).sum(dim=1)
        variance = (shares * (variances + squared(means - mean[:, None]))).sum(dim=1)
        return mean, variance, by_doppler[:, 0].argmax(dim=1)


class _ExportedScreen:
    def __init__(self, tables: screen.Screen) -> None:
        self._transform = Split.of(tables.transform)
        self._expected = constant(tables.expected)

    def score(self, in_time: Split, time_powers: Tensor, snr: Tensor) -> tuple[Tensor, Tensor]:
        """`Screen.score` of the strong ones among [batch, time mode, antenna, pilot]."""
        strong = posterior.strong_modes(time_powers).float()
        shares = strong / strong.sum(dim=1, keepdim=True)
        by_mode = squared(in_time @ self._transform).mean(dim=2)
        periodogram = (shares[..., None] * by_mode).sum(dim=1) + screen.LEAST_PERIODOGRAM

        snr = snr * (shares * time_powers).sum(dim=1, keepdim=True)
        octaves = (screen.SNR_STEPS_PER_OCTAVE * snr.log2()).round() / screen.SNR_STEPS_PER_OCTAVE
        mean = 1 + torch.pow(2.0, octaves)[..., None] * self._expected  # [batch, profile, bin]
        scores = -(periodogram[:, None] / mean + mean.log()).sum(dim=2) / screen.BINS_PER_FREEDOM
        is_best = scores.argmax(dim=1, keepdim=True) == torch.arange(len(self._expected))
        best_mean = (mean * is_best[..., None]).sum(dim=1)
        return scores, screen.misfit(periodogram, 1 / best_mean)[:, None]


def _log_evidence(energies: Tensor, prior: Tensor) -> tuple[Tensor, Tensor]:
    """For [..., row, mode], with one hypothesis at each place of the leading axes."""
    return posterior.log_evidence(
        energies,
        prior,
        total=lambda terms: terms.sum(dim=-2).sum(dim=-1),
        to_modes=lambda values: values[..., None, None],
    )


def _leaders(scores: Tensor, most: int) -> tuple[Tensor, Tensor]:
    """The best, [batch, rank], and a term for their log priors that drops those far behind."""
    scores, best = scores.topk(min(most, int(scores.shape[1])), dim=1)
    return best, _DROPPED * (scores < scores[:, :1] - posterior.PRUNING_MARGIN_NATS).float()
