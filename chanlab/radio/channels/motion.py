"""How fast a channel changes: the keys that every simulated model has, for any waveform."""

from typing import Annotated, Self

import numpy as np
from pydantic import AfterValidator, model_validator

from chanlab.radio.channels.keys import CarrierGhz
from chanlab.radio.spec import Draw, Section

LIGHT_M_S = 299_792_458
_KMH_PER_M_S = 3.6


def doppler_shift_hz(speed_kmh: float, carrier_ghz: float) -> float:
    """The largest Doppler shift at this speed, v f / c."""
    return speed_kmh / _KMH_PER_M_S / LIGHT_M_S * carrier_ghz * 1e9


def _not_negative(unit: str) -> AfterValidator:
    def check(draw: Draw) -> Draw:
        if draw.bounds[0] < 0:
            raise ValueError(f"{draw.bounds[0]:g} {unit} is negative; 0 is a still channel")
        return draw

    return AfterValidator(check)


class Motion(Section):
    """Either the largest Doppler shift, or a speed with the carrier frequency."""

    doppler_hz: Annotated[Draw, _not_negative("Hz")] | None = None
    speed_kmh: Annotated[Draw, _not_negative("km/h")] | None = None
    carrier_ghz: CarrierGhz | None = None

    @model_validator(mode="after")
    def _one_kind_of_motion(self) -> Self:
        if (self.doppler_hz is None) == (self.speed_kmh is None):
            raise ValueError("give either doppler_hz, or speed_kmh with carrier_ghz")
        if self.speed_kmh and not self.carrier_ghz:
            raise ValueError("speed_kmh needs carrier_ghz, which turns it into a Doppler shift")
        return self

    @property
    def doppler_range_hz(self) -> tuple[float, float]:
        """The least and the greatest Doppler shift that a trajectory may draw."""
        low, high = self._given.bounds
        return self._as_doppler_hz(low), self._as_doppler_hz(high)

    def draw_motion(self, rng: np.random.Generator) -> dict[str, float]:
        """One trajectory's `doppler_hz`, and its `speed_kmh` if the scenario gives a speed."""
        value = self._given.sample(rng)
        drawn = {"doppler_hz": self._as_doppler_hz(value)}
        if self.speed_kmh:
            drawn["speed_kmh"] = value
        return drawn

    @property
    def _given(self) -> Draw:
        draw = self.speed_kmh or self.doppler_hz
        assert draw
        return draw

    def _as_doppler_hz(self, value: float) -> float:
        if self.speed_kmh and self.carrier_ghz:
            return doppler_shift_hz(value, self.carrier_ghz)
        return value
