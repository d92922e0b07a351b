"""The `bayes` family: its settings, and the way from stored tensors to a bank of filters.

`learning` makes the tensors, `bank` estimates with them, and `posterior` has the equations.
"""

import time
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache

import numpy as np
from pydantic import Field

from chanlab.estimators.base import Budget, Estimator, Hyperparameters, Tensors
from chanlab.estimators.families.bayes import seeds
from chanlab.estimators.families.bayes.bank import Bank, Hypotheses
from chanlab.estimators.families.bayes.calibration import Calibration, calibrate
from chanlab.estimators.families.bayes.learning import Learner
from chanlab.estimators.families.bayes.screen import resolves_paths
from chanlab.estimators.families.lmmse.family import design_snr_db, nearest_spacing, other_shape
from chanlab.estimators.families.lmmse.noisy import NoisySnapshots, SnapshotsT
from chanlab.estimators.families.lmmse.spectrum import DelaySpectrum
from chanlab.estimators.families.lmmse.statistics import Snapshots, snapshots_by_spacing
from chanlab.estimators.forms import Graph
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
# Shares of the budget's seconds: for learning, and for the whole fit with its calibration. The
# rest is for building the bank and for scoring.
_LEARNING_SHARE = 0.6
_FIT_SHARE = 0.9


class Bayes(Estimator):
    """A bank of factored LMMSE filters, weighted by their likelihood for the pilots at hand.

    The estimate is the posterior mean over delay profiles, Doppler spectra and antenna
    correlations. Its error variance includes the disagreement between the filters. Before `fit`,
    the bank holds generic hypotheses alone.
    """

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

    settings: Settings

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
        can_calibrate = _timer(_FIT_SHARE * (budget.seconds or np.inf))
        if train.has_truth:
            self.load_tensors(self._learn(Snapshots, train, validation, budget))
        else:
            self.load_tensors(self._learn(NoisySnapshots, train, validation, budget))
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
        noise_var = bank.corrected_noise_var(observation, noise_var)
        channel, error_var = bank.estimate(observation.values, noise_var)
        error_var *= expand(self._calibration.factor(noise_var).astype(np.float32), error_var.ndim)
        return channel, error_var

    def exported_graph(self, layout: PilotLayout, slots: int) -> Graph:
        from chanlab.estimators.families.bayes.exported import BayesGraph  # imports torch

        return BayesGraph(self._bank(layout), self._calibration)

    def _learn(
        self, kind: type[SnapshotsT], train: ChannelSet, validation: ChannelSet, budget: Budget
    ) -> Tensors:
        """The hypotheses of each subcarrier spacing, named `spacing/name`."""
        by_spacing = snapshots_by_spacing(train, self._slots, budget.seed, kind.of)
        learned: Tensors = {}
        for layout, snapshots in by_spacing.items():
            learner = Learner(
                layout=layout,
                slots=self._slots,
                profiles=self.settings.profiles,
                correlations=self.settings.correlations,
                design_noise_var=float(from_db(-design_snr_db(self.scenario))),
                tolerance=self._tolerance,
                has_time=_timer(_LEARNING_SHARE * (budget.seconds or np.inf) / len(by_spacing)),
            )
            held_out = kind.of(validation, layout, self._slots, budget.seed) or snapshots
            tensors = learner.learn(snapshots, held_out)
            learned |= {f"{layout.scs_khz}/{name}": tensor for name, tensor in tensors.items()}
        return learned

    def _build(self, layout: PilotLayout) -> Bank:
        scs_khz, learned = nearest_spacing(self._learned, layout.scs_khz)
        cycles = learned.get("cycles", seeds.doppler_cycles(layout, self._slots))
        dopplers = seeds.time_roots(layout, self._slots, cycles)
        unfitted_pooled = dopplers[len(dopplers) // 3]  # a moderate speed
        generic_spectra = seeds.generic_spectra(layout)

        def frequency_root(index: int) -> Complex:
            root = learned.get(f"frequency/{index}", np.empty(0))
            if scs_khz == layout.scs_khz and len(root) >= layout.subcarriers:
                return root[: layout.subcarriers]
            table = learned.get(f"spectrum/{index}")
            spectrum = generic_spectra[index] if table is None else DelaySpectrum.from_table(table)
            return spectrum.root(layout, self._tolerance)

        weights = learned.get("frequency/weights", np.ones(len(generic_spectra)))
        return Bank(
            layout,
            time=_hypotheses(learned, "time", [unfitted_pooled, *dopplers]),
            antenna=_hypotheses(learned, "antenna", [np.eye(layout.antennas, dtype=complex)]),
            frequency=Hypotheses([frequency_root(i) for i in range(len(weights))], weights),
            shortlist=self.settings.shortlist,
            sparse=self.settings.sparse,
        )


def _too_wide_to_join(layout: PilotLayout) -> str | None:
    if layout.shares_pilots or layout.antennas * layout.subcarriers <= _WIDEST_JOINT:
        return None
    return (
        f"antennas with different pilots are filtered jointly, up to {_WIDEST_JOINT} antennas "
        "times subcarriers; lmmse has no such limit"
    )


def _timer(seconds: float) -> Callable[[], bool]:
    """A function that is true until so many seconds from now."""
    end = time.monotonic() + seconds
    return lambda: time.monotonic() < end


def _hypotheses(learned: Tensors, axis: str, generic: Sequence[Complex]) -> Hypotheses:
    """The stored roots of an axis, with generic ones in the places that have none."""
    weights = learned.get(f"{axis}/weights", np.ones(len(generic)))
    names = [f"{axis}/{index}" for index in range(len(weights))]
    roots = [learned[name] if name in learned else generic[i] for i, name in enumerate(names)]
    return Hypotheses(roots, weights)
