"""The LMMSE filter for rays whose delays, directions, Doppler shifts and mean powers are known.

Unknown are the amplitudes x, one for each ray and polarisation, taken as independent. With the
rays' responses at the pilots as the columns of B, scaled by their mean amplitudes,

    x = (B^H B + noise_var I)^-1 B^H y

A response is a product over time, array and frequency, so B^H B is the elementwise product of
three small Gram matrices and B is never formed. Where the noise on subcarrier k is level[k] times
as strong, the rows of B and y on it are first divided by sqrt(level[k]).
"""

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from chanlab.radio.arrays import Complex, Conditions, Index, Real
from chanlab.radio.channels.base import LimitFilter
from chanlab.radio.correlation import steering
from chanlab.radio.layout import PilotLayout


class RayFilter(LimitFilter):
    """The filter of one trajectory.

    Args:
        layout: The band and the pilots.
        slots: How many consecutive slots the trajectory has.
        rays: Of the type `paths.RAY`, [ray]. Those of no power are padding.
        noise_level: Each subcarrier's noise variance over the thermal one, [subcarrier].
    """

    def __init__(
        self, layout: PilotLayout, slots: int, rays: Conditions, noise_level: Real
    ) -> None:
        rays = rays[rays["power"] > 0]
        ray = {name: rays[name].astype(np.float64) for name in rays.dtype.names or ()}
        polarisations, columns, rows = layout.array_shape
        column, row = np.divmod(np.arange(columns * rows), rows)
        steps = np.arange(slots * layout.symbols).reshape(slots, -1, 1)
        across = np.outer(column, ray["per_column"]) + np.outer(row, ray["per_row"])
        self._layout = layout
        self._noise_level = noise_level
        self._time = np.exp(2j * np.pi * steps * ray["per_symbol"])  # [slot, symbol, ray]
        self._array = np.exp(2j * np.pi * across) * np.sqrt(ray["power"])  # [element, ray]
        # Rays share a few delays: a product with `_members` sums those of each.
        delays_ns, self._delay_of = np.unique(ray["delay_ns"], return_inverse=True)
        self._members = np.eye(len(delays_ns), dtype=np.complex128)[self._delay_of]
        self._frequency = steering(delays_ns * 1e-9, layout.frequencies_hz)  # [delay, subcarrier]
        patterns = layout.pilot_index.reshape(polarisations, len(column), -1)
        if layout.shares_pilots:  # one Gram matrix then serves both polarisations
            patterns = patterns[:1]
        self._grams = [self._space_gram(pattern) for pattern in patterns]

    def estimate(self, pilots: Complex, noise_var: float) -> Complex:
        """An observation without its batch axis to [slot, antenna, symbol, subcarrier]."""
        layout = self._layout
        channel = []
        at_pilot_symbols = self._time[:, list(layout.pilot_symbols)]
        for slot, matched in enumerate(self._match(pilots, at_pilot_symbols).cumsum(axis=0)):
            so_far = at_pilot_symbols[: slot + 1].reshape(-1, at_pilot_symbols.shape[-1])
            time_gram = so_far.conj().T @ so_far
            parts = zip(self._grams, np.split(matched, len(self._grams)), strict=True)
            amplitudes = np.concatenate(
                [_solve(gram * time_gram, noise_var, part) for gram, part in parts]
            )
            gains = amplitudes[:, None, None] * self._array[:, None] * self._time[slot]
            taps = gains.reshape(-1, gains.shape[-1]) @ self._members
            channel.append((taps @ self._frequency).reshape(layout.antennas, layout.symbols, -1))
        return np.stack(channel)

    def _space_gram(self, pilots: Index) -> Complex:
        """Over one polarisation's elements and their pilot subcarriers, [ray, ray]."""
        patterns, pattern_of = np.unique(pilots, axis=0, return_inverse=True)
        gram = np.zeros((len(self._delay_of),) * 2, dtype=np.complex128)
        for index, pattern in enumerate(patterns):
            array = self._array[pattern_of == index]
            frequency = self._frequency[:, pattern]
            by_delay = (frequency.conj() / self._noise_level[pattern]) @ frequency.T
            gram += (array.conj().T @ array) * by_delay[np.ix_(self._delay_of, self._delay_of)]
        return gram

    def _match(self, pilots: Complex, time: Complex) -> Complex:
        """Each slot's share of B^H y, [slot, polarisation, ray]."""
        band = np.zeros((*pilots.shape[:-1], self._layout.subcarriers), dtype=np.complex128)
        np.put_along_axis(band, self._layout.pilot_index[None, :, None], pilots, axis=-1)
        band /= self._noise_level
        taps = band.reshape(-1, band.shape[-1]) @ self._frequency.conj().T
        taps = taps.reshape(len(pilots), -1, len(self._array), pilots.shape[2], taps.shape[-1])
        in_time = np.einsum("spetr,er->sptr", taps[..., self._delay_of], self._array.conj())
        return np.einsum("sptr,str->spr", in_time, time.conj())


def _solve(gram: Complex, noise_var: float, matched: Complex) -> Complex:
    """Overwrites `gram`. The noise is kept above its rounding errors."""
    gram[np.diag_indices_from(gram)] += max(noise_var, 1e-12 * np.trace(gram).real)
    factor = cho_factor(gram.T, lower=True, overwrite_a=True, check_finite=False)  # no copy
    return cho_solve(factor, matched.conj().T, check_finite=False).conj().T
