"""One LMMSE filter, with covariances that are pooled over the training data.

    estimate = p C[grid, pilots] (p C[pilots, pilots] + noise_var I)^-1 pilots

The power p is measured in each window of the observation. C is the Kronecker product of three
covariances: over symbols, antennas and subcarriers. `statistics` learns them from true channels and
`noisy` from captures. `radio.factored` solves the equation at any noise level without forming C.
"""

from collections.abc import Mapping
from functools import lru_cache
from typing import Literal

import numpy as np
from pydantic import Field

from chanlab.errors import InputError
from chanlab.estimators.base import Budget, Estimator, Hyperparameters, Tensors
from chanlab.estimators.families.lmmse.noisy import NoisySnapshots, SnapshotsT
from chanlab.estimators.families.lmmse.spectrum import DelaySpectrum
from chanlab.estimators.families.lmmse.statistics import Snapshots, snapshots_by_spacing
from chanlab.estimators.forms import Graph, Matrices
from chanlab.estimators.interpolation import linear_interpolation
from chanlab.estimators.space import FloatRange, IntRange, SearchSpace, Value
from chanlab.radio.arrays import Complex, Real, from_db
from chanlab.radio.channel_set import ChannelSet
from chanlab.radio.factored import FactoredLmmse, Modes
from chanlab.radio.layout import MAX_SLOTS, PilotLayout
from chanlab.radio.observation import Observation
from chanlab.radio.scattered import ScatteredLmmse
from chanlab.radio.scenario import Scenario

# The symbols of a window of slots, which is the size of the covariance over time.
_LONGEST_WINDOW = 1024


class Lmmse(Estimator):
    """One LMMSE filter over time, antennas and frequency, with pooled covariances.

    Before `fit` it assumes a channel that stands still and fills the cyclic prefix, on independent
    antennas. Its error variance is right on average over the training channels.
    """

    name = "lmmse"
    fits_without_truth = True

    class Settings(Hyperparameters):
        # time-frequency: each slot and antenna alone. frequency: each pilot symbol alone too.
        form: Literal["joint", "time-frequency", "frequency"] = "joint"
        history: int = Field(default=3, ge=0, lt=MAX_SLOTS)  # past slots, in the joint form
        # The SNR that the covariance over frequency is fitted for: a higher one keeps more modes.
        design_snr_db: float = Field(default=20.0, ge=0, le=50)
        # Above zero, an exponential profile of this RMS spread replaces the learned one.
        delay_spread_ns: float = Field(default=0.0, ge=0, le=1e5)

    settings: Settings

    def __init__(self, scenario: Scenario, settings: Mapping[str, Value] | None = None) -> None:
        super().__init__(scenario, settings)
        self.load_tensors({})

    @classmethod
    def search_space(cls, scenario: Scenario) -> SearchSpace:
        space: SearchSpace = {"design_snr_db": FloatRange(0, 50)}
        if scenario.grid.slots > 1:
            space["history"] = IntRange(0, min(scenario.grid.slots - 1, 9))
        return space

    @classmethod
    def first_guess(cls, scenario: Scenario) -> dict[str, Value]:
        return super().first_guess(scenario) | {
            "history": min(scenario.grid.slots - 1, 3),
            "design_snr_db": design_snr_db(scenario),
        }

    def unsupported_layout(self, layout: PilotLayout) -> str | None:
        if self.settings.form != "joint" and layout.symbols == self.scenario.grid.symbols:
            return None  # antennas are filtered one by one, however many there are
        return other_shape(self.scenario, layout)

    def fit(self, train: ChannelSet, validation: ChannelSet, budget: Budget) -> None:
        if train.has_truth:
            self.load_tensors(self._learn(Snapshots, train, validation, budget.seed))
        else:
            self.load_tensors(self._learn(NoisySnapshots, train, validation, budget.seed))

    def tensors(self) -> Tensors:
        return self._learned

    def load_tensors(self, tensors: Tensors) -> None:
        self._learned = tensors
        self._filter = lru_cache(maxsize=16)(self._build)

    def estimate_noise(self, observation: Observation) -> Real:
        return self._filter(observation.layout).estimate_noise(observation.values)

    def estimate_normalised(
        self, observation: Observation, noise_var: Real
    ) -> tuple[Complex, Real]:
        layout = observation.layout
        channel, error_var = self._filter(layout).estimate(observation.values, noise_var, None)
        if self.settings.form == "frequency":
            return _interpolated_in_time(channel, error_var, layout)
        return channel, error_var

    def exported_graph(self, layout: PilotLayout, slots: int) -> Graph:
        from chanlab.estimators.families.lmmse.exported import LmmseGraph  # imports torch

        return LmmseGraph(*self._exported_tables(layout), slots)

    def exported_matrices(self, layout: PilotLayout) -> Matrices:
        from chanlab.estimators.families.lmmse.exported import lmmse_matrices  # imports torch

        return lmmse_matrices(*self._exported_tables(layout))

    def _learn(
        self, kind: type[SnapshotsT], train: ChannelSet, validation: ChannelSet, seed: int
    ) -> Tensors:
        """The roots and the delay spectrum of each subcarrier spacing, named `spacing/name`."""
        settings = self.settings
        grid = self.scenario.grid
        history = settings.history if settings.form == "joint" else 0
        slots = min(history + 1, grid.slots, _LONGEST_WINDOW // grid.symbols)
        learned: Tensors = {}
        for layout, snapshots in snapshots_by_spacing(train, slots, seed, kind.of).items():
            roots = {}
            if settings.form != "frequency":
                roots["time"] = snapshots.time_root(layout)
            if settings.form == "joint":
                roots["antenna"] = snapshots.antenna_root()
            if not settings.delay_spread_ns:
                spectrum = snapshots.delay_spectrum(layout)
                learned[f"{layout.scs_khz}/spectrum"] = spectrum.table
                held_out = kind.of(validation, layout, 1, seed) or snapshots
                noise_var = float(from_db(-settings.design_snr_db))
                roots["frequency"] = snapshots.frequency_root(held_out, spectrum, layout, noise_var)
            for name, root in roots.items():
                learned[f"{layout.scs_khz}/{name}"] = root.astype(np.complex64)
        return learned

    def _build(self, layout: PilotLayout) -> FactoredLmmse | ScatteredLmmse:
        scs_khz, learned = nearest_spacing(self._learned, layout.scs_khz)
        frequency = learned.get("frequency", np.empty(0))
        if self.settings.delay_spread_ns:
            frequency = DelaySpectrum.exponential(self.settings.delay_spread_ns * 1e-9).root(layout)
        elif not learned:
            frequency = DelaySpectrum.uniform(0, layout.cyclic_prefix_s).root(layout)
        elif scs_khz != layout.scs_khz or len(frequency) < layout.subcarriers:
            frequency = DelaySpectrum.from_table(learned["spectrum"]).root(layout)
        frequency = frequency[: layout.subcarriers]

        if "time" in learned:
            time = learned["time"]
        elif self.settings.form == "frequency":
            time = np.eye(layout.symbols)  # independent symbols
        else:
            time = np.ones((layout.symbols, 1))  # a channel that stands still

        if layout.scattered:
            return ScatteredLmmse(layout, time, frequency)
        antenna = learned.get("antenna", np.eye(layout.antennas))
        return FactoredLmmse(layout, time, antenna, frequency)

    def _exported_tables(self, layout: PilotLayout) -> tuple[FactoredLmmse, list[Modes]]:
        """The filter, and its modes over time for 1, 2, ... slots of pilots."""
        factored = self._filter(layout)
        if not isinstance(factored, FactoredLmmse):
            raise InputError("its filter for scattered pilots has no exported form")
        windows = []
        for slots in range(1, factored.slots + 1):
            modes = factored.window(slots)
            if self.settings.form == "frequency":
                mean, variance = _interpolated_in_time(modes.synthesis.T, modes.footprint.T, layout)
                modes = Modes(modes.analysis, modes.powers, mean.T, variance.T)
            windows.append(modes)
        return factored, windows


def _interpolated_in_time(
    channel: Complex, error_var: Real, layout: PilotLayout
) -> tuple[Complex, Real]:
    """[..., symbol, any] from its pilot symbols. As for `ls`, that adds nothing to the error."""
    weights = linear_interpolation(layout).in_time
    pilot_symbols = list(layout.pilot_symbols)
    return weights @ channel[..., pilot_symbols, :], weights**2 @ error_var[..., pilot_symbols, :]


def design_snr_db(scenario: Scenario) -> float:
    """The top of the scenario's SNR grid, within what the fit can resolve."""
    return float(np.clip(scenario.snr_db[-1], 20, 50))


def other_shape(scenario: Scenario, layout: PilotLayout) -> str | None:
    """Why covariances over the scenario's antennas and symbols do not fit the layout."""
    array = scenario.antennas
    trained = (scenario.grid.symbols, (array.polarisations, array.columns, array.rows))
    if (layout.symbols, layout.array_shape) != trained:
        return "it takes only the antennas and the slot length that it was trained on"
    return None


def nearest_spacing(tensors: Tensors, scs_khz: float) -> tuple[float, Tensors]:
    """Of tensors named `spacing/name`, the nearest spacing and its tensors by name."""
    spacings = sorted({float(key.partition("/")[0]) for key in tensors})
    nearest = min(spacings, key=lambda each: abs(np.log(each / scs_khz)), default=scs_khz)
    own = (key for key in tensors if float(key.partition("/")[0]) == nearest)
    return nearest, {key.partition("/")[2]: tensors[key] for key in own}
