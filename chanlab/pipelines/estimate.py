"""Run a model on values from outside: a request's body or a file."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
from pydantic import ValidationError

from chanlab.errors import InputError
from chanlab.estimators.base import AnyEstimator
from chanlab.radio.allocation import check_taken, describe_layout, layout_of_values
from chanlab.radio.arrays import Complex, white_noise
from chanlab.radio.dmrs import observe_grid
from chanlab.radio.dmrs_settings import DmrsSettings
from chanlab.radio.dmrs_tables import dmrs_symbols
from chanlab.radio.layout import PilotLayout
from chanlab.radio.observation import Estimate, Observation
from chanlab.radio.scenario import AnyScenario, Scenario
from chanlab.radio.spec import describe

_MOST_WARNINGS = 8
_LONGEST_WARNING = 300  # characters


@dataclass(frozen=True)
class Received:
    """What a request or a file holds.

    Attributes:
        values: LS estimates, [batch, slot, antenna, pilot_symbol, pilot_subcarrier]. With `dmrs`,
            the received grid, [batch, slot, antenna, symbol, subcarrier].
        noise_var: The variance of one value; None if the model is to estimate it.
        scs_khz: The subcarrier spacing, which is needed if the scenario has several.
        dmrs: The settings of the DM-RS in the grid.
        pilot_symbols: Where the LS estimates lie, if not as in the scenario.
        prg_size: How many RB share a precoder, if not as in the scenario.
    """

    values: Complex
    noise_var: float | None = None
    scs_khz: float | None = None
    dmrs: DmrsSettings | None = None
    pilot_symbols: tuple[int, ...] | None = None
    prg_size: int | None = None

    def observation(self, scenario: AnyScenario) -> Observation[Any]:
        """The values with their layout. Whatever the request does not say is as in the scenario.

        Raises:
            InputError: If the values fit no such layout, or are not finite.
        """
        if self.dmrs is None:
            values = self._pilots(scenario)
            layout = layout_of_values(
                scenario, values.shape, self.scs_khz, self.pilot_symbols, self.prg_size
            )
            return Observation(values, layout, self.noise_var)
        symbols = dmrs_symbols(self.dmrs)
        if self.pilot_symbols not in (None, symbols):
            raise InputError(
                f"this DM-RS lies on symbols {list(symbols)}, and pilot_symbols names others: "
                "leave it out, or change dmrs"
            )
        return observe_grid(
            self.values, self.dmrs, scenario, self.scs_khz, self.noise_var, prg_size=self.prg_size
        )

    def check_own_pilots(self, scenario: AnyScenario) -> None:
        """Raises InputError unless the antennas and pilots are the scenario's, on any RB count."""
        if self.dmrs is None and self.pilot_symbols is None:
            scenario.layout_for(self._pilots(scenario).shape, self.scs_khz)
            return
        seen = self.observation(scenario)
        own = scenario.layout_for(seen.values.shape, self.scs_khz)
        same_symbols = own.pilot_symbols == seen.layout.pilot_symbols
        if not (same_symbols and own.pilot_subcarriers == seen.layout.pilot_subcarriers):
            raise InputError(
                f"the request has {describe_layout(seen.layout)}, and the scenario has "
                f"{describe_layout(own)}"
            )

    def _pilots(self, scenario: AnyScenario) -> Complex:
        """A band with unused subcarriers may come at its full width, as receivers write it."""
        if not (isinstance(scenario, Scenario) and scenario.grid.unused_subcarriers):
            return self.values
        layout = scenario.layout()
        is_whole = self.values.ndim == 5 and self.values.shape[-1] == layout.subcarriers
        if not (is_whole and layout.shares_pilots):
            return self.values
        if layout.symbols > 1 and self.values.shape[3] == layout.symbols:
            return self.values  # a whole grid, for which `layout_for` has advice
        return self.values[..., layout.pilot_index[0]]


def parse_dmrs(text: str | None) -> DmrsSettings | None:
    """DM-RS settings from their JSON. Raises InputError, which names the wrong key."""
    try:
        return None if text is None else DmrsSettings.model_validate_json(text)
    except ValidationError as error:
        raise InputError(f"dmrs: {describe(error)}") from None


def run_estimator(
    estimator: AnyEstimator, observation: Observation[Any], last_slot: bool = False
) -> Estimate:
    """The estimate, checked to be finite and with warnings that are safe to print.

    With `last_slot`, earlier slots serve as history only and are left out of the result.

    Raises:
        InputError: If the model cannot take the layout, or the estimate overflows.
    """
    layout = observation.layout
    check_taken(estimator.name, estimator.unsupported_layout(layout), layout, estimator.scenario)
    with np.errstate(all="ignore"):
        estimate = estimator.estimate(observation)
    channel = estimate.channel
    error_var = estimate.error_var
    noise_var = estimate.noise_var
    if not all(np.isfinite(part).all() for part in (channel, error_var, noise_var)):
        raise InputError("the estimate overflows complex64: the values span too wide a range")
    if last_slot and "slot" in layout.channel_axes:
        channel = channel[:, -1:]
        error_var = error_var[:, -1:]
        noise_var = noise_var[:, -1:]
    return Estimate(channel, error_var, noise_var, _plain(estimate.warnings))


def warm_up(estimator: AnyEstimator) -> None:
    """One small estimate, which pays for whatever the family imports or builds on first use."""
    layout = estimator.scenario.training_layouts[0]
    rng = np.random.default_rng(0)
    if isinstance(layout, PilotLayout):
        shape = (1, 1, layout.antennas, len(layout.pilot_symbols), layout.pilot_index.shape[1])
        values = 1 + 0.1 * white_noise(rng, shape)
    else:
        channel = np.ones((1, *estimator.scenario.trajectory_shape), np.complex64)
        values = layout.observe(channel, np.array([0.01]), rng)
    run_estimator(estimator, Observation(values, layout))


def _plain(warnings: tuple[str, ...] | str) -> tuple[str, ...]:
    """A user's family may write anything; a header or a terminal needs short printable ASCII."""
    texts = [warnings] if isinstance(warnings, str) else list(warnings or ())
    lines = (" ".join(str(text)[:_LONGEST_WARNING].split()) for text in texts[:_MOST_WARNINGS])
    return tuple(re.sub(r"[^ -~]", "?", line) for line in lines if line)
