"""What goes into an estimator and what comes out."""

from dataclasses import dataclass
from typing import Generic

import numpy as np
from numpy.typing import ArrayLike

from chanlab.errors import InputError
from chanlab.radio.arrays import Complex, Real
from chanlab.radio.layout import LayoutT


@dataclass(frozen=True, init=False)
class Observation(Generic[LayoutT]):
    """What a receiver has: never the true channel, its profile, delay spread or speed.

    On an OFDM grid, `values` are the LS estimates at the pilots, complex64
    [batch, slot, antenna, pilot_symbol, pilot_subcarrier], and `noise_var` is the variance of
    one of them: given as a number, [batch] or [batch, slot], held as [batch, slot], or None.

    `radio.dmrs.observe_grid` also records how it got the values. `descrambled` says that a DM-RS
    sequence was taken off them. `symbol_phases`, unit complex [slot, symbol], were taken off too,
    and an estimate gets them back, so that it fits the grid as it was received.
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
        object.__setattr__(self, "values", single)
        object.__setattr__(self, "layout", layout)
        object.__setattr__(self, "descrambled", descrambled)
        object.__setattr__(self, "symbol_phases", symbol_phases)
        object.__setattr__(
            self, "noise_var", None if noise_var is None else _variances(noise_var, leading)
        )


@dataclass(frozen=True)
class Estimate:
    """An estimator's answer, in the units of the observation."""

    channel: Complex  # complex64 [batch, slot, antenna, symbol, subcarrier]
    error_var: Real  # the same axes, of length 1 where it does not vary
    noise_var: Real  # [batch, slot], as given or as estimated
    # Where the pilots contradict the model or the request: "kind: one sentence", in ASCII.
    warnings: tuple[str, ...] = ()


def _variances(given: ArrayLike, shape: tuple[int, ...]) -> Real:
    variances = np.asarray(given, dtype=np.float64)
    if variances.shape != shape[: variances.ndim]:
        raise InputError(f"noise_var has shape {variances.shape}; give a number or shape {shape}")
    if not 0 <= variances.min() <= variances.max() < np.inf:
        raise InputError("noise_var must be finite and not negative: it is a power, not decibels")
    full = np.empty(shape)
    full.T[...] = variances.T
    return full
