"""Learning the hypotheses of one subcarrier spacing: delay profiles, Doppler spectra, antennas.

On each axis the seeds are the pooled covariance, then the generic ones, then candidates. The result
is tensors by name, where `axis` is frequency, time or antenna, and i counts its hypotheses:

    axis/weights   the prior probability of each hypothesis
    axis/i         the root of its covariance, unless that is generic or follows from a spectrum
    spectrum/i     its `DelaySpectrum`, which is far smaller than a root and fits any band
    cycles         the Doppler shifts of the generic hypotheses over time
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from math import ceil

import numpy as np

from chanlab.estimators.base import Tensors
from chanlab.estimators.families.bayes import seeds
from chanlab.estimators.families.bayes.mixture import Mixture, learn_mixture, mixture_of_seeds, pick
from chanlab.estimators.families.lmmse import statistics
from chanlab.estimators.families.lmmse.noisy import Cuts, SnapshotsT
from chanlab.estimators.families.lmmse.spectrum import DelaySpectrum
from chanlab.radio.arrays import Complex, Real
from chanlab.radio.layout import PilotLayout

_ADAPTED_DOPPLERS = 6  # spectra that may be learned beside the generic ones
_SCORED_VALUES = 2**21  # of the snapshots, that each candidate is scored on
_TRIED_AT_ONCE = 32  # candidates between two looks at the clock
_FILTERED_SNAPSHOTS = 4  # of each noisy trajectory, from which its delays are measured
# A wide band is thinned out to about so many subcarriers for trying candidates. A noisy one keeps
# more, since thinning also costs SNR. Steps wider than the last would confuse delays.
_TRIED_CLEAN_SUBCARRIERS = 150
_TRIED_NOISY_SUBCARRIERS = 320
_WIDEST_STEP = 4
_TRIED_DEPTH = 30  # a candidate's modes are kept down to this many times below the design noise

# From spectra to their log likelihoods, [trajectory, spectrum].
_Scorer = Callable[[list[DelaySpectrum]], Real]


@dataclass(frozen=True)
class Learner:
    """What all three axes are learned with."""

    layout: PilotLayout
    slots: int  # of the longest window
    profiles: int  # the most delay profiles to learn
    correlations: int  # the most antenna correlations to learn
    design_noise_var: float  # the noise that the bank is meant for, at a channel power of one
    tolerance: float  # modes below this share of the channel's power are left out
    has_time: Callable[[], bool]

    def learn(self, train: SnapshotsT, held_out: SnapshotsT) -> Tensors:
        tensors = self._delay_profiles(train, held_out) | self._doppler_spectra(train, held_out)
        if self.layout.antennas > 1:
            tensors |= self._antenna_correlations(train, held_out)
        return tensors

    def _delay_profiles(self, train: SnapshotsT, held_out: SnapshotsT) -> Tensors:
        layout: PilotLayout = self.layout
        pooled_spectrum = train.delay_spectrum(layout)
        pooled = train.frequency_root(held_out, pooled_spectrum, layout, self.design_noise_var)
        generic: list[DelaySpectrum] = seeds.generic_spectra(layout)
        given = [pooled_spectrum, *generic]
        chosen = self._choose_spectra(given, train.frequency, pooled)
        mixture = self._mixture(
            train.frequency,
            held_out.frequency,
            generic=[pooled, *(each.root(layout, self.tolerance) for each in generic)],
            candidates=[each.root(layout, self.tolerance) for each in chosen],
            size=self.profiles,
        )
        spectra = given + chosen
        tables = {f"spectrum/{i}": spectra[seed].table for i, seed in enumerate(mixture.seeds)}
        return _stored("frequency", mixture.weights, {0: pooled} | mixture.adapted) | tables

    def _doppler_spectra(self, train: SnapshotsT, held_out: SnapshotsT) -> Tensors:
        cycles: Real = seeds.doppler_cycles(self.layout, self.slots)
        pooled = train.time_root(self.layout)
        generic = [pooled, *seeds.time_roots(self.layout, self.slots, cycles)]
        mixture = self._mixture(train.time, held_out.time, generic, [], _ADAPTED_DOPPLERS)
        return {"cycles": cycles} | _stored("time", mixture.weights, {0: pooled} | mixture.adapted)

    def _antenna_correlations(self, train: SnapshotsT, held_out: SnapshotsT) -> Tensors:
        generic = [train.antenna_root(), np.eye(self.layout.antennas, dtype=complex)]
        candidates = seeds.candidate_antenna_roots(self.layout)
        mixture = self._mixture(
            train.antenna, held_out.antenna, generic, candidates, self.correlations
        )
        roots = {i: (generic + candidates)[seed] for i, seed in enumerate(mixture.seeds)}
        return _stored("antenna", mixture.weights, roots | mixture.adapted)

    def _mixture(
        self,
        train: Complex | Cuts,
        held_out: Complex | Cuts,
        generic: list[Complex],
        candidates: list[Complex],
        size: int,
    ) -> Mixture:
        """The generic roots and up to `size` more, from snapshots along their axis."""
        roots = generic + candidates
        if isinstance(train, Cuts):  # too noisy to move the seeds by
            scores = train.log_likelihoods(roots, self.design_noise_var)
            return mixture_of_seeds(scores, len(generic), size)
        assert not isinstance(held_out, Cuts)
        return learn_mixture(
            _thinned(train),
            _thinned(held_out),
            roots,
            len(generic),
            size,
            self.design_noise_var,
            self.has_time,
        )

    def _choose_spectra(
        self, given: list[DelaySpectrum], train: Complex | Cuts, pooled_root: Complex
    ) -> list[DelaySpectrum]:
        """Of several hundred candidates, those that add most to the given spectra."""
        if isinstance(train, Cuts):
            snapshots = train.filtered(pooled_root, _FILTERED_SNAPSHOTS)
            score = _noisy_scorer(self.layout, train, self.design_noise_var)
        else:
            snapshots = _thinned(train)
            score = _clean_scorer(self.layout, snapshots, self.design_noise_var)
        spectra = given + seeds.candidate_spectra(self.layout, snapshots)
        scores = []
        for start in range(0, len(spectra), _TRIED_AT_ONCE):
            if start and not self.has_time():
                break
            scores.append(score(spectra[start : start + _TRIED_AT_ONCE]))
        picked = pick(np.hstack(scores), list(range(len(given))), self.profiles)
        return [spectra[index] for index in picked]


def _clean_scorer(layout: PilotLayout, snapshots: Complex, noise_var: float) -> _Scorer:
    step = 1
    if not layout.unused_subcarriers:
        step = int(np.clip(layout.subcarriers // _TRIED_CLEAN_SUBCARRIERS, 1, _WIDEST_STEP))
    thin = np.ascontiguousarray(snapshots[..., ::step])
    comb = replace(layout, subcarriers=thin.shape[2], scs_khz=step * layout.scs_khz)

    def score(spectra: list[DelaySpectrum]) -> Real:
        roots = [each.root(comb, noise_var / _TRIED_DEPTH) for each in spectra]
        return statistics.log_likelihoods(thin, roots, noise_var)

    return score


def _noisy_scorer(layout: PilotLayout, cuts: Cuts, noise_var: float) -> _Scorer:
    widest_gap = int(np.diff(cuts.positions).max(initial=1))
    wanted_step = ceil(len(cuts.positions) / _TRIED_NOISY_SUBCARRIERS)
    step = max(min(wanted_step, _WIDEST_STEP // widest_gap), 1)
    thin = cuts.part(slice(None, None, step))

    def score(spectra: list[DelaySpectrum]) -> Real:
        roots = [each.root(layout, noise_var / _TRIED_DEPTH, thin.positions) for each in spectra]
        return thin.log_likelihoods(roots, noise_var)

    return score


def _thinned(snapshots: Complex) -> Complex:
    """The first few snapshots of each trajectory."""
    count = max(2, _SCORED_VALUES // (len(snapshots) * snapshots.shape[2]))
    return np.ascontiguousarray(snapshots[:, :count])


def _stored(axis: str, weights: Real, roots: Mapping[int, Complex]) -> Tensors:
    single = {f"{axis}/{index}": root.astype(np.complex64) for index, root in roots.items()}
    return {f"{axis}/weights": weights, **single}
