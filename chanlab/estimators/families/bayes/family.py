"""The `bayes` family: what is learned for each subcarrier spacing, and how it is stored."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any, TypeVar

import numpy as np
from pydantic import Field

from chanlab.estimators.base import Budget, Estimator, Hyperparameters, Tensors
from chanlab.estimators.families.bayes import seeds
from chanlab.estimators.families.bayes.bank import Bank, Hypotheses
from chanlab.estimators.families.bayes.calibration import Calibration, calibrate
from chanlab.estimators.families.bayes.mixture import Mixture, learn_mixture, mixture_of_seeds, pick
from chanlab.estimators.families.bayes.screen import resolves_paths
from chanlab.estimators.families.lmmse import statistics
from chanlab.estimators.families.lmmse.family import design_snr_db, nearest_spacing, other_shape
from chanlab.estimators.families.lmmse.noisy import Cuts, NoisySnapshots, snapshots_for
from chanlab.estimators.families.lmmse.spectrum import DelaySpectrum
from chanlab.estimators.families.lmmse.statistics import Snapshots
from chanlab.estimators.space import FloatRange, IntRange, SearchSpace, Value
from chanlab.radio.arrays import Complex, Real, expand, from_db
from chanlab.radio.channel_set import ChannelSet
from chanlab.radio.layout import PilotLayout
from chanlab.radio.observation import Observation
from chanlab.radio.scenario import Scenario

# The bank's memory grows with the square of these.
_LONGEST_WINDOW = 256  # symbols
_WIDEST_JOINT = 2048  # antennas times subcarriers, where antennas differ in their pilots
_WIDEST_UNTRAINED = 624  # subcarriers, or the scenario's own if that is more
_ADAPTED_DOPPLERS = 6
# Snapshot values that each candidate is scored on.
_SCORED_VALUES = 2**21
_TRIED_AT_ONCE = 32
_TRIED_NOISY_SUBCARRIERS = 320

# From spectra to their log likelihoods, [trajectory, spectrum].
Scorer = Callable[[list[DelaySpectrum]], Real]
SnapshotsT = TypeVar("SnapshotsT", Snapshots, NoisySnapshots)


class Bayes(Estimator):
    """A bank of factored LMMSE filters, weighted by their likelihood for the pilots at hand."""

    name = "bayes"
    kind = "Bayesian"
    fits_without_truth = True

    class Settings(Hyperparameters):
        profiles: int = Field(default=192, ge=0, le=512)  # learned, beside the generic ones
        correlations: int = Field(default=8, ge=0, le=64)  # learned antenna correlations
        history: int = Field(default=5, ge=0, le=15)  # past slots
        # Sets each filter's rank: modes are kept down to this far below the channel's power.
        depth_db: float = Field(default=35.0, ge=10, le=70)
        shortlist: int = Field(default=8, ge=1, le=32)  # filters that are run in full
        sparse: bool = True  # whether to add a hypothesis of the paths that the pilots show

    def __init__(self, scenario: Scenario, settings: Mapping[str, Value] | None = None) -> None:
        super().__init__(scenario, settings)
        self._slots = min(
            self.settings.history + 1,
            scenario.grid.slots,
            _LONGEST_WINDOW // scenario.grid.symbols,
        )
        self._tolerance = float(from_db(-self.settings.depth_db))
        self.load_tensors({})

    @classmethod
    def unsupported(cls, scenario: Scenario) -> str | None:
        return _too_wide_to_join(scenario.layout())

    def unsupported_layout(self, layout: PilotLayout) -> str | None:
        widest = max(_WIDEST_UNTRAINED, self.scenario.grid.subcarriers)
        if layout.subcarriers > widest:
            return f"it takes up to {widest} subcarriers; train it on the wider band"
        return other_shape(self.scenario, layout) or _too_wide_to_join(layout)

    @classmethod
    def search_space(cls, scenario: Scenario) -> SearchSpace:
        design_db = design_snr_db(scenario)
        # Where profiles are screened, a small bank saves no time: it fits less often, and each
        # misfit starts a search for paths.
        fewest = 64 if resolves_paths(scenario.layout()) else 4
        space: SearchSpace = {
            "profiles": IntRange(fewest, 256, log=True),
            "depth_db": FloatRange(design_db - 5, design_db + 20),
            "shortlist": IntRange(1, 12),
        }
        if scenario.antennas.count > 1:
            space["correlations"] = IntRange(1, 24, log=True)
        if scenario.grid.slots > 1:
            space["history"] = IntRange(0, min(scenario.grid.slots - 1, 9))
        return space

    @classmethod
    def first_guess(cls, scenario: Scenario) -> dict[str, Value]:
        return super().first_guess(scenario) | {
            "history": min(scenario.grid.slots - 1, 5),
            "depth_db": design_snr_db(scenario) + 15,
        }

    def fit(self, train: ChannelSet, validation: ChannelSet, budget: Budget) -> None:
        can_calibrate = _timer(0.9 * (budget.seconds or np.inf))
        kind = snapshots_for(train)
        by_spacing = statistics.snapshots_by_spacing(train, self._slots, budget.seed, kind)
        learned: Tensors = {}
        for layout, cuts in by_spacing.items():
            # The rest of the time is for building the bank and for scoring.
            has_time = _timer(0.6 * (budget.seconds or np.inf) / len(by_spacing))
            held_out: Any = kind.of(validation, layout, self._slots, budget.seed) or cuts
            tensors = self._learn(layout, cuts, held_out, has_time)
            learned |= {f"{layout.scs_khz}/{name}": tensor for name, tensor in tensors.items()}
        self.load_tensors(learned)
        self._calibration = calibrate(self.estimate, validation, can_calibrate)

    def tensors(self) -> Tensors:
        return self._learned | {"calibration": np.array(self._calibration)}

    def load_tensors(self, tensors: Tensors) -> None:
        self._learned = dict(tensors)
        self._calibration = Calibration(*np.ravel(self._learned.pop("calibration", ())).tolist())
        self._bank = lru_cache(maxsize=8)(self._build)

    def estimate_noise(self, observation: Observation) -> Real:
        return self._bank(observation.layout).estimate_noise(observation.values)

    def estimate_normalised(
        self, observation: Observation, noise_var: Real
    ) -> tuple[Complex, Real]:
        bank = self._bank(observation.layout)
        noise_var = bank.believable(observation, noise_var)
        channel, error_var = bank.estimate(observation.values, noise_var)
        error_var *= expand(self._calibration.factor(noise_var), error_var.ndim)
        return channel, error_var

    def _learn(
        self,
        layout: PilotLayout,
        cuts: SnapshotsT,
        held_out: SnapshotsT,
        has_time: Callable[[], bool],
    ) -> Tensors:
        """On each axis the seeds are the pooled covariance, generic ones, then candidates."""
        settings, floor = self.settings, float(from_db(-design_snr_db(self.scenario)))

        def learn(axis: str, generic: list[Complex], others: list[Complex], size: int) -> Mixture:
            if isinstance(cuts, NoisySnapshots):  # too noisy to move the seeds by
                scores = getattr(cuts, axis).log_likelihoods(generic + others, floor)
                return mixture_of_seeds(scores, len(generic), size)
            train, other = (_thinned(getattr(each, axis)) for each in (cuts, held_out))
            return learn_mixture(
                train, other, generic + others, len(generic), size, floor, has_time
            )

        spectrum = cuts.delay_spectrum(layout)
        pooled = cuts.frequency_root(held_out, spectrum, layout, floor)
        spectra: list[DelaySpectrum] = [spectrum, *seeds.generic_spectra(layout)]
        generic = [pooled, *(each.root(layout, self._tolerance) for each in spectra[1:])]
        if isinstance(cuts, NoisySnapshots):
            snapshots = cuts.frequency.filtered(pooled, count=4)
            score = _noisy_scorer(layout, cuts.frequency, floor)
        else:
            snapshots = _thinned(cuts.frequency)
            score = _clean_scorer(layout, snapshots, floor)
        candidates = seeds.candidate_spectra(layout, snapshots)
        chosen = self._choose_spectra(spectra, candidates, score, has_time)
        others = [each.root(layout, self._tolerance) for each in chosen]
        spectra += chosen
        mixture = learn("frequency", generic, others, settings.profiles)
        # A spectrum is stored in place of its root: it is far smaller, and fits any band.
        tensors = _stored("frequency", mixture.weights, {0: pooled} | mixture.adapted)
        tensors |= {f"spectrum/{i}": spectra[seed].table for i, seed in enumerate(mixture.seeds)}

        cycles: Real = seeds.doppler_cycles(layout, self._slots)
        tensors["cycles"] = cycles
        generic = [
            cuts.time_root(layout),
            *seeds.time_roots(layout, self._slots, cycles),
        ]
        mixture = learn("time", generic, [], _ADAPTED_DOPPLERS)
        tensors |= _stored("time", mixture.weights, {0: generic[0]} | mixture.adapted)

        if layout.antennas > 1:
            generic = [
                cuts.antenna_root(),
                np.eye(layout.antennas, dtype=complex),
            ]
            others = seeds.candidate_antenna_roots(layout)
            mixture = learn("antenna", generic, others, settings.correlations)
            roots = {i: (generic + others)[seed] for i, seed in enumerate(mixture.seeds)}
            tensors |= _stored("antenna", mixture.weights, roots | mixture.adapted)
        return tensors

    def _choose_spectra(
        self,
        given: list[DelaySpectrum],
        candidates: list[DelaySpectrum],
        score: Scorer,
        has_time: Callable[[], bool],
    ) -> list[DelaySpectrum]:
        """The best of several hundred candidates."""
        tried = given + candidates
        scores = []
        for start in range(0, len(tried), _TRIED_AT_ONCE):
            if start and not has_time():
                break
            scores.append(score(tried[start : start + _TRIED_AT_ONCE]))
        picked = pick(np.hstack(scores), list(range(len(given))), self.settings.profiles)
        return [tried[index] for index in picked]

    def _build(self, layout: PilotLayout) -> Bank:
        scs_khz, learned = nearest_spacing(self._learned, layout.scs_khz)
        generic = seeds.generic_spectra(layout)
        cycles = learned.get("cycles", seeds.doppler_cycles(layout, self._slots))
        dopplers = seeds.time_roots(layout, self._slots, cycles)
        time_ = _hypotheses(learned, "time", [dopplers[len(dopplers) // 3], *dopplers])
        antenna = _hypotheses(learned, "antenna", [np.eye(layout.antennas, dtype=complex)])

        def frequency_root(index: int) -> Complex:
            root = learned.get(f"frequency/{index}", np.empty(0))
            if scs_khz == layout.scs_khz and len(root) >= layout.subcarriers:
                return root[: layout.subcarriers]
            table = learned.get(f"spectrum/{index}")
            spectrum = generic[index] if table is None else DelaySpectrum.from_table(table)
            return spectrum.root(layout, self._tolerance)

        weights = learned.get("frequency/weights", np.ones(len(generic)))
        frequency = Hypotheses([frequency_root(i) for i in range(len(weights))], weights)
        return Bank(
            layout, time_, antenna, frequency, self.settings.shortlist, self.settings.sparse
        )


def _clean_scorer(layout: PilotLayout, snapshots: Complex, floor: float) -> Scorer:
    """A wide band is thinned out for trying spectra."""
    step = 1 if layout.unused_subcarriers else int(np.clip(layout.subcarriers // 150, 1, 4))
    thin = np.ascontiguousarray(snapshots[..., ::step])
    comb = replace(layout, subcarriers=thin.shape[2], scs_khz=step * layout.scs_khz)
    return lambda spectra: statistics.log_likelihoods(
        thin, [each.root(comb, floor / 30) for each in spectra], floor
    )


def _noisy_scorer(layout: PilotLayout, cuts: Cuts, floor: float) -> Scorer:
    """A wide band is thinned out less, since that also costs SNR, and never past every fourth."""
    widest_gap = int(np.diff(cuts.positions).max(initial=1))
    wanted_step = -(-len(cuts.positions) // _TRIED_NOISY_SUBCARRIERS)
    thin = cuts.part(slice(None, None, max(min(wanted_step, 4 // widest_gap), 1)))
    return lambda spectra: thin.log_likelihoods(
        [each.root(layout, floor / 30, thin.positions) for each in spectra], floor
    )


def _too_wide_to_join(layout: PilotLayout) -> str | None:
    if layout.shares_pilots or layout.antennas * layout.subcarriers <= _WIDEST_JOINT:
        return None
    return (
        f"antennas with different pilots are filtered jointly, up to {_WIDEST_JOINT} antennas "
        "times subcarriers; lmmse has no such limit"
    )


def _timer(seconds: float) -> Callable[[], bool]:
    end = time.monotonic() + seconds
    return lambda: time.monotonic() < end


def _thinned(snapshots: Complex) -> Complex:
    count = max(2, _SCORED_VALUES // (len(snapshots) * snapshots.shape[2]))
    return np.ascontiguousarray(snapshots[:, :count])


def _stored(axis: str, weights: Real, roots: Mapping[int, Complex]) -> Tensors:
    single = {f"{axis}/{index}": root.astype(np.complex64) for index, root in roots.items()}
    return {f"{axis}/weights": weights, **single}


def _hypotheses(learned: Tensors, axis: str, generic: Sequence[Complex]) -> Hypotheses:
    """The stored roots of an axis, with generic ones in the places that have none."""
    weights = learned.get(f"{axis}/weights", np.ones(len(generic)))
    names = [f"{axis}/{index}" for index in range(len(weights))]
    roots = [learned[name] if name in learned else generic[i] for i, name in enumerate(names)]
    return Hypotheses(roots, weights)
