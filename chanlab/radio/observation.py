"""What goes into an estimator and what comes out."""

from dataclasses import dataclass
from typing import Generic

import numpy as np
from numpy.typing import ArrayLike

from chanlab.errors import InputError
from chanlab.radio.arrays import Complex, Real, expand
from chanlab.radio.layout import LayoutT


@dataclass(frozen=True, init=False)
class Observation(Generic[LayoutT]):
    """What a receiver has: never the true channel, its profile, delay spread or speed.

    Args:
        values: On an OFDM grid, the LS estimates at the pilots, in any units:
            [batch, slot, antenna, pilot_symbol, pilot_subcarrier]. For a block waveform, the
            received samples, [batch, sample]. They are held as complex64.
        layout: Where the pilots are.
        noise_var: The variance of one value, as a power in the units of `values`. It is a number,
            [batch] or [batch, slot], and is held as [batch, slot]. With None, an estimator finds
            it from the pilots.
        descrambled: Whether a DM-RS sequence was taken off the values. `observe_grid` sets it.
        symbol_phases: Unit factors that `observe_grid` took off too, [slot, symbol]. An estimate
            gets them back, so that it fits the grid as it was received.

    Raises:
        InputError: If the shape does not fit the layout, a value is not finite, or `noise_var`
            is negative.
    """

    values: Complex
    layout: LayoutT
    noise_var: Real | None
    descrambled: bool
    symbol_phases: Complex | None

    def __init__(
        self,
        values: ArrayLike,
        layout: LayoutT,
        noise_var: ArrayLike | None = None,
        *,
        descrambled: bool = False,
        symbol_phases: Complex | None = None,
    ) -> None:
        with np.errstate(over="ignore"):
            single = np.asarray(values, dtype=np.complex64, order="C")
        layout.channel_shape(single.shape)
        single = layout.complete(single)
        if not np.isfinite(single).all():
            index = tuple(np.argwhere(~np.isfinite(single))[0].tolist())
            raise InputError(f"the observation is NaN, infinite or past complex64 at index {index}")
        leading = single.shape[: layout.leading_axes]
        variances = None if noise_var is None else _variances(noise_var, leading)
        # The class is frozen, so plain assignment is refused.
        object.__setattr__(self, "values", single)
        object.__setattr__(self, "layout", layout)
        object.__setattr__(self, "descrambled", descrambled)
        object.__setattr__(self, "symbol_phases", symbol_phases)
        object.__setattr__(self, "noise_var", variances)


@dataclass(frozen=True)
class Estimate:
    """An estimator's answer, in the units of the observation.

    Attributes:
        channel: complex64 [batch, slot, antenna, symbol, subcarrier]. For a block waveform, the
            taps [batch, tap, sample].
        error_var: The expected |error|^2. It has the axes of `channel`, with a length of 1 where
            it does not vary.
        noise_var: [batch, slot], as it was given or as it was estimated.
        warnings: Where the pilots contradict the model or the request. Each is "kind: one
            sentence", in ASCII.
    """

    channel: Complex
    error_var: Real
    noise_var: Real
    warnings: tuple[str, ...] = ()


def _variances(given: ArrayLike, shape: tuple[int, ...]) -> Real:
    variances = np.asarray(given, dtype=np.float64)
    if variances.shape != shape[: variances.ndim]:
        raise InputError(f"noise_var has shape {variances.shape}; give a number or shape {shape}")
    if not 0 <= variances.min() <= variances.max() < np.inf:
        raise InputError("noise_var must be finite and not negative: it is a power, not decibels")
    full = np.empty(shape)
    full[...] = expand(variances, len(shape))
    return full
