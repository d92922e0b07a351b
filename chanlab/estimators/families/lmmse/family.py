"""The factored LMMSE filter of `radio.factored`, with covariances from training data."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Literal

import numpy as np
from pydantic import Field

from chanlab.estimators.base import Budget, Estimator, Hyperparameters, Tensors
from chanlab.estimators.families.lmmse import statistics
from chanlab.estimators.families.lmmse.noisy import snapshots_for
from chanlab.estimators.families.lmmse.spectrum import DelaySpectrum
from chanlab.estimators.interpolation import linear_interpolation
from chanlab.estimators.space import FloatRange, IntRange, SearchSpace, Value
from chanlab.radio.arrays import Complex, Real, from_db
from chanlab.radio.channel_set import ChannelSet
from chanlab.radio.factored import FactoredLmmse
from chanlab.radio.layout import MAX_SLOTS, PilotLayout
from chanlab.radio.observation import Observation
from chanlab.radio.scattered import ScatteredLmmse
from chanlab.radio.scenario import Scenario

# The symbols of a window of slots, which is the size of the covariance over time.
_LONGEST_WINDOW = 1024


class Lmmse(Estimator):
    """One LMMSE filter over time, antennas and frequency, with pooled covariances."""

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
        settings, learned = self.settings, {}
        grid, history = self.scenario.grid, settings.history if settings.form == "joint" else 0
        slots = min(history + 1, grid.slots, _LONGEST_WINDOW // grid.symbols)
        kind = snapshots_for(train)
        by_spacing = statistics.snapshots_by_spacing(train, slots, budget.seed, kind)
        for layout, cuts in by_spacing.items():
            roots = {}
            if settings.form != "frequency":
                roots["time"] = cuts.time_root(layout)
            if settings.form == "joint":
                roots["antenna"] = cuts.antenna_root()
            if not settings.delay_spread_ns:
                spectrum = cuts.delay_spectrum(layout)
                learned[f"{layout.scs_khz}/spectrum"] = spectrum.table
                held_out = kind.of(validation, layout, 1, budget.seed) or cuts
                floor = float(from_db(-settings.design_snr_db))
                roots["frequency"] = cuts.frequency_root(held_out, spectrum, layout, floor)
            for name, root in roots.items():
                learned[f"{layout.scs_khz}/{name}"] = root.astype(np.complex64)
        self.load_tensors(learned)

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
            # As for `ls`, the error of interpolating in time is not counted.
            in_time, symbols = linear_interpolation(layout).in_time, list(layout.pilot_symbols)
            return in_time @ channel[..., symbols, :], in_time**2 @ error_var[..., symbols, :]
        return channel, error_var

    def _build(self, layout: PilotLayout) -> FactoredLmmse | ScatteredLmmse:
        scs_khz, learned = nearest_spacing(self._learned, layout.scs_khz)
        frequency = learned.get("frequency", np.empty(0))
        if self.settings.delay_spread_ns:
            frequency = DelaySpectrum.exponential(self.settings.delay_spread_ns * 1e-9).root(layout)
        elif not learned:
            frequency = DelaySpectrum.uniform(0, layout.cyclic_prefix_s).root(layout)
        elif scs_khz != layout.scs_khz or len(frequency) < layout.subcarriers:
            frequency = DelaySpectrum.from_table(learned["spectrum"]).root(layout)
        independent = self.settings.form == "frequency"
        time = np.eye(layout.symbols) if independent else np.ones((layout.symbols, 1))
        if layout.scattered:
            return ScatteredLmmse(
                layout, learned.get("time", time), frequency[: layout.subcarriers]
            )
        return FactoredLmmse(
            layout,
            learned.get("time", time),
            learned.get("antenna", np.eye(layout.antennas)),
            frequency[: layout.subcarriers],
        )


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
