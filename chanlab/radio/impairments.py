"""The `impairments` section of a scenario: what a real receiver adds to a clean channel."""

from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field

from chanlab.errors import InputError
from chanlab.radio.layout import MAX_RB
from chanlab.radio.spec import Draw, Section, check_nanoseconds

# Far past any receiver's dynamic range. A larger figure is taken for a linear ratio.
_LARGEST_DB = 60


def _nanoseconds(draw: Draw) -> Draw:
    for value in draw.choices or draw.bounds:
        check_nanoseconds(value)
    return draw


def _either_way(draw: Draw) -> Draw:
    if draw.bounds[0] < 0:
        raise ValueError(
            f"{draw.bounds[0]:g} ns is negative: give the largest jitter, which holds either way"
        )
    return draw


def _decibels(draw: Draw) -> Draw:
    for value in draw.bounds:
        if abs(value) > _LARGEST_DB:
            raise ValueError(
                f"{value:g} is outside -{_LARGEST_DB} to {_LARGEST_DB}: the unit is dB, "
                "so 100 times the power is 20"
            )
    return draw


def _whole_rb(draw: Draw) -> Draw:
    for value in draw.choices or draw.bounds:
        if value != int(value) or not 1 <= value <= MAX_RB:
            raise ValueError(f"{value:g} is not a whole number of RB from 1 to {MAX_RB}")
    return draw


def _probability(value: float) -> float:
    if not 0 <= value <= 1:
        raise ValueError(f"{value:g} is outside 0 to 1: a probability of 30% is written 0.3")
    return value


def _wideband_is_zero(given: Any) -> Any:
    return 0 if isinstance(given, str) and given.lower() == "wideband" else given


Nanoseconds = Annotated[Draw, AfterValidator(_nanoseconds)]
Decibels = Annotated[Draw, AfterValidator(_decibels)]
Probability = Annotated[float, AfterValidator(_probability)]
_ZERO = Draw(choices=(0.0,))


class Interferer(Section):
    """Gaussian noise on `rb` adjacent RB, `inr_db` over the thermal noise."""

    probability: Probability = 1.0
    rb: Annotated[Draw, AfterValidator(_whole_rb)]
    inr_db: Decibels


class Spur(Section):
    """Gaussian noise on one subcarrier, `power_db` over the channel's power."""

    probability: Probability = 1.0
    power_db: Decibels


class Impairments(Section):
    """Each value is drawn once for a trajectory. `radio.distortion` says what it does.

    The first five turn the phase of the channel that is to be estimated. The last two are noise.
    A key's place in this class numbers its random stream, so a new key goes at the end.
    """

    timing_offset_ns: Nanoseconds = _ZERO  # positive is late
    frequency_offset_hz: Draw = _ZERO
    # A further offset in each slot, uniform up to this either way.
    timing_jitter_ns: Annotated[Nanoseconds, AfterValidator(_either_way)] = _ZERO
    slot_phase: bool = False  # a new common phase in each slot
    # RB that share a precoder; 0 is wideband. The layout tells a receiver this one.
    prg_size: Annotated[int, BeforeValidator(_wideband_is_zero), Field(ge=0, le=MAX_RB)] = 0
    interferer: Interferer | None = None
    spur: Spur | None = None

    @property
    def has_offsets(self) -> bool:
        """Whether there is any timing offset, frequency offset, jitter or slot phase."""
        draws = (self.timing_offset_ns, self.frequency_offset_hz, self.timing_jitter_ns)
        return self.slot_phase or any(draw.largest_magnitude > 0 for draw in draws)

    def check_fits(self, spacings_khz: tuple[float, ...]) -> None:
        """Raise InputError for a timing error past the symbol or an offset past the spacing.

        One gain per resource element describes only offsets that keep OFDM orthogonal.
        """
        symbol_ns = 1e6 / max(spacings_khz)
        offset_ns = self.timing_offset_ns.largest_magnitude
        jitter_ns = self.timing_jitter_ns.largest_magnitude
        if offset_ns + jitter_ns >= symbol_ns:
            key = "timing_offset_ns" if offset_ns >= jitter_ns else "timing_jitter_ns"
            raise InputError(
                f"impairments.{key}: a timing error of {offset_ns + jitter_ns:g} ns is beyond the "
                f"symbol length, {symbol_ns:.0f} ns at {max(spacings_khz):g} kHz; "
                "the unit is nanoseconds"
            )
        offset_hz = self.frequency_offset_hz.largest_magnitude
        if offset_hz >= min(spacings_khz) * 1e3:
            raise InputError(
                f"impairments.frequency_offset_hz: {offset_hz:g} Hz is beyond the subcarrier "
                f"spacing, {min(spacings_khz):g} kHz; give the offset that is left after "
                "synchronisation, in Hz"
            )
