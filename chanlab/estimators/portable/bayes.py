"""`bayes.bank` with fixed shapes, step for step and with its tables and thresholds.

Where the bank drops a hypothesis, it stays here with a weight of zero. Every tensor has the batch
as its first axis, and a `space` axis for the hypotheses over antennas and frequency.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from chanlab.estimators.families.bayes import Bayes
from chanlab.estimators.families.bayes import bank as original
from chanlab.estimators.families.bayes.screen import _BINS_PER_FREEDOM, Screen
from chanlab.estimators.portable.linear import Factor, signal_power
from chanlab.estimators.portable.noise import fit_noise_var, rough_noise_var, running_mean
from chanlab.estimators.portable.paths import PortablePaths
from chanlab.estimators.portable.scale import expand
from chanlab.estimators.portable.split import Split, constant, padded
from chanlab.radio.factored import Modes
from chanlab.radio.layout import PilotLayout

_DROPPED = -1e30  # the log prior of a hypothesis that is out


@dataclass(frozen=True)
class _Spaces:
    """Several of `radio.factored.Space`, along leading axes."""

    antenna: Factor | None
    frequency: Factor

    @property
    def powers(self) -> Tensor:
        """[..., mode]"""
        if self.antenna is None:
            return self.frequency.powers
        return (self.antenna.powers[..., None] * self.frequency.powers[..., None, :]).flatten(-2)

    def analyse(self, rows: Split) -> Split:
        """[..., row, antenna, pilot_subcarrier] to [..., row, mode]."""
        if self.antenna is None:
            return rows.map(lambda part: part.flatten(-2)) @ self.frequency.analysis
        rows = self.antenna.analysis.mT[..., None, :, :] @ rows
        return (rows @ self.frequency.analysis[..., None, :, :]).map(lambda part: part.flatten(-2))

    def synthesise(self, modes: Split, variance: Tensor) -> tuple[Split, Tensor]:
        """Both [batch, space, symbol, mode] to [..., antenna * subcarrier]."""
        across, along = self.antenna, self.frequency
        if across is None:
            return modes @ along.synthesis, variance @ along.footprint
        apart = (int(across.powers.shape[-1]), -1)
        modes = modes.map(lambda part: part.unflatten(3, apart))
        mean = across.synthesis.mT[:, :, None] @ modes @ along.synthesis[:, :, None]
        variance = across.footprint.mT[:, :, None] @ variance.unflatten(3, apart)
        variance = variance @ along.footprint[:, :, None]
        return mean.map(lambda part: part.flatten(3)), variance.flatten(3)


class _Library:
    """As `Factor.stack`, but padded only when taken: most profiles have few modes, a few many."""

    def __init__(self, factors: list[Modes]) -> None:
        def table(rows: list[np.ndarray]) -> np.ndarray:
            return np.concatenate([0 * rows[0][:1], *rows])  # row 0 is the padding

        by_mode = [(f.analysis.T, f.powers, f.synthesis, f.footprint) for f in factors]
        self._modes = Factor.of(Modes(*(table(list(rows)) for rows in zip(*by_mode, strict=True))))
        ends = np.cumsum([len(f.powers) for f in factors])
        self._rows = torch.tensor(padded(np.split(1 + np.arange(ends[-1]), ends[:-1])))

    def take(self, index: Tensor) -> Factor:
        taken = self._modes.take(self._rows[index])
        return replace(taken, analysis=taken.analysis.mT)


class PortableBayes:
    def __init__(self, bayes: Bayes, layout: PilotLayout) -> None:
        self._layout, self._bank = layout, bayes._bank(layout)
        self._calibration = bayes._calibration
        bank, grid = self._bank, self._bank._spaces
        self._correlations, self._profiles = len(grid), len(grid[0])
        across = [row[0].antenna for row in grid if row[0].antenna]
        self._antenna = Factor.stack(across) if across else None
        rows = grid[:1] if across else grid
        self._frequency = _Library([space.frequency for row in rows for space in row])
        self._windows = [
            Factor.of(Modes(w.analysis.mT, w.powers, w.synthesis.mT, w.footprint.mT))
            for w in bank._windows
        ]
        self._screen = _Screen(bank._screen) if bank._screen else None
        self._paths = PortablePaths(bank._paths) if bank._paths else None

    def __call__(self, values: Tensor, noise_var: Tensor) -> tuple[Tensor, Tensor]:
        noise_var = self._believable(Split.from_parts(values), noise_var)
        channels, variances, doppler = [], [], torch.zeros_like(noise_var[:, 0]).long()
        for slot in range(values.shape[1]):
            length, noise = min(slot + 1, len(self._windows)), noise_var[:, slot]
            window = values[:, slot + 1 - length : slot + 1].transpose(2, 3).flatten(1, 2)
            pilots = Split.from_parts(window / expand(noise.sqrt(), 5))
            dopplers = self._windows[length - 1]
            spaces, log_prior, snr = self._rank(pilots, dopplers.take(doppler))
            mean, variance, doppler = self._combine(pilots, dopplers, spaces, log_prior, snr)
            channels.append(mean.to_parts() * expand(noise.sqrt(), 4))
            factor = (self._calibration.offset + self._calibration.slope * noise.clamp(max=1)).exp()
            variances.append(variance * expand(factor * noise, 3))
        grid = (self._layout.antennas, self._layout.subcarriers)
        channel, error_var = (torch.stack(x, 1).unflatten(3, grid) for x in (channels, variances))
        return channel.transpose(2, 3), error_var.transpose(2, 3)

    def _believable(self, pilots: Split, noise_var: Tensor) -> Tensor:
        dopplers, found = self._bank._windows[0], []
        rows = Split.of(dopplers.analysis[0]) @ pilots.map(lambda p: p.transpose(2, 3).flatten(3))
        rows = rows.map(lambda part: part.unflatten(3, (self._layout.antennas, -1)))
        for space in self._bank._spaces[0][:2]:
            across = Factor.of(space.antenna) if space.antenna else None
            own = _Spaces(across, Factor.of(space.frequency))
            prior = np.multiply.outer(dopplers.powers[0], space.powers).ravel()
            found.append(fit_noise_var(pilots, own.analyse(rows).squared().flatten(2), prior))
        claimed = running_mean(noise_var)
        ratio = torch.minimum(*found) / claimed
        doubt = torch.minimum(ratio, rough_noise_var(pilots, self._layout) / claimed)
        return noise_var * torch.where(doubt > original._CONTRADICTS, ratio, 1.0)

    def _spaces(self, correlation: Tensor, profile: Tensor) -> _Spaces:
        if self._antenna:
            return _Spaces(self._antenna.take(correlation), self._frequency.take(profile))
        return _Spaces(None, self._frequency.take(correlation * self._profiles + profile))

    def _rank(self, pilots: Split, doppler: Factor) -> tuple[_Spaces, Tensor, Tensor]:
        """The shortlist, its log priors, [batch, space], and the measured SNR, [batch, 1]."""
        bank, time, antennas = self._bank, doppler.powers, self._layout.antennas
        in_time = doppler.analysis.mT @ pilots.map(lambda part: part.flatten(2))
        in_time = in_time.map(lambda part: part.unflatten(2, (antennas, -1)))

        pooled = self._spaces(torch.arange(self._correlations), torch.tensor([0]))
        energies = pooled.analyse(in_time[:, None]).squared()
        prior = time[:, None, :, None] * pooled.powers[:, None]
        snr = signal_power(energies[:, 0], prior[:, 0], constant(1))[:, 0]
        antenna_prior = constant(bank._antenna_prior)
        evidence = _evidence(energies, expand(snr, 4) * prior)[0] + antenna_prior
        correlations, out = _leaders(evidence, min(1 if self._screen else 2, self._correlations))

        if self._screen:
            strong = (time > 0.3 * time[:, :1]).float()
            strong = strong / strong.sum(dim=1, keepdim=True)
            level = snr * (strong * time).sum(dim=1, keepdim=True)
            scores, misfit = self._screen.score(in_time, strong, level)
        else:
            tried = self._spaces(correlations[..., None], torch.arange(self._profiles)[None, None])
            prior = (snr * time)[:, None, None, :, None] * tried.powers[:, :, :, None]
            scores = _evidence(tried.analyse(in_time[:, None, None]).squared(), prior)[0].flatten(1)
        log_prior = (antenna_prior[correlations] + out)[..., None] + constant(bank._frequency_prior)
        log_prior = log_prior.flatten(1)
        leaders, out = _leaders(log_prior + scores, min(bank._shortlist, int(scores.shape[1])))
        correlation = correlations.gather(1, leaders // self._profiles)
        spaces = self._spaces(correlation, leaders % self._profiles)
        log_prior = log_prior.gather(1, leaders) + out

        if self._paths:
            loud = snr * time * self._layout.pilot_index.shape[1] > original._AUDIBLE
            audible = (loud | (time == time[:, :1])).float()
            snapshots = (in_time * expand(audible, 4)).map(lambda part: part.flatten(1, 2))
            count = antennas * audible.sum(dim=1, keepdim=True)
            paths, own_prior, sparse = self._paths.find(snapshots, count)
            # With a screen, the whole shortlist has the same antenna factor.
            antenna = self._antenna.take(correlations) if self._antenna else None
            spaces = _Spaces(antenna, _appended(spaces.frequency, paths))
            out = _DROPPED * (~(sparse & (misfit > original._MISFIT))).float()
            log_prior = torch.cat([log_prior, own_prior + original._SPARSE_LOG_PRIOR + out], dim=1)
        return spaces, log_prior, snr

    def _combine(
        self, pilots: Split, dopplers: Factor, spaces: _Spaces, log_prior: Tensor, snr: Tensor
    ) -> tuple[Split, Tensor, Tensor]:
        """Mean and variance, [batch, symbol, antenna * subcarrier], and the likeliest Doppler."""
        # [batch, space, spectrum, time mode, space mode]
        modes = dopplers.analysis.mT @ spaces.analyse(pilots[:, None])[:, :, None]
        powers, snr = spaces.powers[:, :, None, None], expand(snr, 5)
        prior = snr * dopplers.powers[..., None] * powers
        evidence, levels = _evidence(modes.squared(), prior)
        evidence = evidence - (evidence + log_prior[..., None]).amax(dim=(1, 2), keepdim=True)
        posterior = (evidence + constant(self._bank._time_prior) + log_prior[..., None]).exp()
        by_doppler = posterior.sum(dim=1, keepdim=True)
        likely = by_doppler > original._LEAST_WEIGHT * by_doppler.amax(dim=2, keepdim=True)
        posterior = (posterior + 1e-20) * likely
        by_space = posterior.sum(dim=2, keepdim=True)

        levels, share = expand(levels, 5), expand(posterior / by_space, 5)
        gain = snr * levels / (1 + levels * prior)
        each = dopplers.synthesis.mT @ (modes * gain)
        mixed = (each * share).map(lambda part: part.sum(dim=2))
        doubt = dopplers.footprint.mT @ gain + powers * (each - mixed[:, :, None]).squared()
        means, variances = spaces.synthesise(mixed, (share * doubt).sum(dim=2))

        kept = by_space * (by_space > original._LEAST_WEIGHT * by_space.amax(dim=1, keepdim=True))
        weights = expand(kept / kept.sum(dim=1, keepdim=True), 4)
        mean = (means * weights).map(lambda part: part.sum(dim=1))
        variance = (weights * (variances + (means - mean[:, None]).squared())).sum(dim=1)
        return mean, variance, by_doppler[:, 0].argmax(dim=1)


class _Screen:
    """`bayes.screen`."""

    def __init__(self, screen: Screen) -> None:
        self._matched, self._expected = Split.of(screen._matched), constant(screen._expected)

    def score(self, rows: Split, weights: Tensor, snr: Tensor) -> tuple[Tensor, Tensor]:
        """Of rows [batch, row, antenna, pilot], with weights [batch, row] that add up to 1."""
        by_row = (rows @ self._matched).squared().mean(dim=2)
        periodogram = (weights[..., None] * by_row).sum(dim=1, keepdim=True) + 1e-6
        mean = 1 + torch.pow(2.0, (2 * snr.log2()).round() / 2)[..., None] * self._expected
        scores = -(periodogram / mean + mean.log()).sum(dim=2) / _BINS_PER_FREEDOM
        best = scores.argmax(dim=1, keepdim=True) == torch.arange(len(self._expected))
        mean = (mean * best[..., None]).sum(dim=1)
        ratio, gain = periodogram[:, 0] / mean, 1 - 1 / mean
        excess = (gain * (ratio - ratio.log() - (1 + np.euler_gamma))).sum(dim=1, keepdim=True)
        spread = 0.645 * _BINS_PER_FREEDOM * (gain * gain).sum(dim=1, keepdim=True)
        return scores, excess / (spread + 1e-12).sqrt()


def _evidence(energies: Tensor, prior: Tensor) -> tuple[Tensor, Tensor]:
    """The log likelihood and the factor on the power, from [..., row, mode] in unit noise."""

    def total(terms: Tensor) -> Tensor:
        return terms.sum(dim=-2).sum(dim=-1)

    weight, inverse = original._POWER_PRIOR, 1 / (1 + prior)
    gain = prior * inverse
    level = (total(gain * inverse * energies) + weight) / (total(gain) + weight)
    prior = prior * level[..., None, None]
    evidence = total(energies * prior / (1 + prior) - (1 + prior).log())
    return evidence - weight * (level.log() + 1 / level), level


def _leaders(scores: Tensor, most: int) -> tuple[Tensor, Tensor]:
    """The best, [batch, most], and what to add to their log priors to drop the hopeless."""
    scores, best = scores.topk(most, dim=1)
    return best, _DROPPED * (scores < scores[:, :1] - original._HOPELESS_NATS).float()


def _appended(shortlist: Factor, paths: Factor) -> Factor:
    """[batch, space, ...] and [batch, ...], padded to the same number of modes."""
    most = max(int(each.powers.shape[-1]) for each in (shortlist, paths))

    def join(first: Tensor, last: Tensor, axis: int) -> Tensor:
        before = (0, 0) * (-1 - axis)
        parts = [pad(x, (*before, 0, most - int(x.shape[axis]))) for x in (first, last[:, None])]
        return torch.cat(parts, dim=1)

    def join_complex(first: Split, last: Split, axis: int) -> Split:
        return Split(join(first.real, last.real, axis), join(first.imag, last.imag, axis))

    return Factor(
        join_complex(shortlist.analysis, paths.analysis, -1),
        join(shortlist.powers, paths.powers, -1),
        join_complex(shortlist.synthesis, paths.synthesis, -2),
        join(shortlist.footprint, paths.footprint, -2),
    )
