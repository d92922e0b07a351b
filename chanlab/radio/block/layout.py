"""One block of N = K M cells, from the symbols to the received samples.

    x = C s                                  modulation
    y = sum_l diag(g_l) Pi^l x + w           after the cyclic prefix is removed

Pi delays by one sample, cyclically, and g_l[n] is tap l at sample n. Each modulation is
C = F_P^H (x) I_(N/P): P = M for OTFS, N for OFDM and 1 for a single carrier.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from chanlab.errors import InputError
from chanlab.radio.arrays import Complex, Mask, Real, energy
from chanlab.radio.awgn import add_noise
from chanlab.radio.layout import Layout

Modulation = Literal["otfs", "ofdm", "single-carrier"]


@dataclass(frozen=True)
class BlockLayout(Layout):
    """One block and its pilots. Cell k + K m is in row k and column m.

    Pilots lie on the product of `pilot_rows` and `pilot_columns`. Around each, the guard is
    empty. Every other cell holds unit-power QPSK.

    Attributes:
        rows: K. For OTFS, the delay bins.
        columns: M. For OTFS, the Doppler bins.
        taps: How many taps, one sample apart, the channel has.
        guard_rows: Empty rows on each side of a pilot.
        guard_columns: Empty columns on each side. None is all of them, the full guard.
        amplitude: Of each pilot. None gives the pilots the energy that the guard saves.
    """

    modulation: Modulation
    rows: int
    columns: int
    taps: int
    pilot_rows: tuple[int, ...]
    pilot_columns: tuple[int, ...]
    guard_rows: int
    guard_columns: int | None = None
    amplitude: float | None = None

    observation_axes = ("batch", "sample")
    channel_axes = ("batch", "tap", "sample")
    leading_axes = 1

    @property
    def samples(self) -> int:
        return self.rows * self.columns

    @cached_property
    def payload(self) -> Mask:
        """True for the cells that carry data, [cell]."""
        rows = _near(self.pilot_rows, self.guard_rows, self.rows)
        columns = _near(self.pilot_columns, self.guard_columns, self.columns)
        return ~np.outer(columns, rows).ravel()

    @property
    def overhead(self) -> float:
        """The share of the cells that pilots and guard take."""
        return float(1 - self.payload.mean())

    @property
    def pilot_amplitude(self) -> float:
        pilots = len(self.pilot_rows) * len(self.pilot_columns)
        if self.amplitude:
            return self.amplitude
        return float(np.sqrt((~self.payload).sum() / pilots))

    @cached_property
    def pilot_signal(self) -> Complex:
        """The samples of a block without payload, C P_p s_p, [sample]."""
        cells = np.zeros((self.columns, self.rows), dtype=np.complex128)
        cells[np.ix_(self.pilot_columns, self.pilot_rows)] = self.pilot_amplitude
        signal = self.modulate(cells.ravel())
        # Exact zeros where the transform leaves rounding errors, so that they can be skipped.
        return np.where(np.abs(signal) > 1e-12 * self.pilot_amplitude, signal, 0)

    @cached_property
    def payload_power(self) -> Real:
        """The mean power that the payload puts on each sample, [sample]."""
        return np.tile(self._folded(self.payload).mean(axis=0), self._transform_size)

    def modulate(self, cells: Complex) -> Complex:
        """C s, along the last axis."""
        return np.fft.ifft(self._folded(cells), axis=-2, norm="ortho").reshape(cells.shape)

    def demodulate(self, samples: Complex) -> Complex:
        """C^H y, along the last axis."""
        return np.fft.fft(self._folded(samples), axis=-2, norm="ortho").reshape(samples.shape)

    def payload_signal(self, symbols: Complex) -> Complex:
        """C P_u s_u: [..., payload cell] to [..., sample]."""
        cells = np.zeros((*symbols.shape[:-1], self.samples), dtype=symbols.dtype)
        cells[..., self.payload] = symbols
        return self.modulate(cells)

    def draw_payload(self, rng: np.random.Generator, batch: int) -> Complex:
        """QPSK symbols, [batch, payload cell]."""
        bits = rng.integers(2, size=(batch, int(self.payload.sum()), 2)).astype(np.float32)
        return ((1 - 2 * bits) * np.float32(0.5**0.5)).view(np.complex64)[..., 0]

    def receive(
        self, channel: Complex, symbols: Complex, noise_var: Real, rng: np.random.Generator
    ) -> Complex:
        """The samples received for the pilots and this payload, [batch, sample]."""
        sent = self.payload_signal(symbols) + self.pilot_signal.astype(symbols.dtype)
        return add_noise(propagate(channel, sent), noise_var, rng)

    def observe(self, channel: Complex, noise_var: Real, rng: np.random.Generator) -> Complex:
        return self.receive(channel, self.draw_payload(rng, len(channel)), noise_var, rng)

    def channel_shape(self, observation_shape: tuple[int, ...]) -> tuple[int, ...]:
        if observation_shape[1:] != (self.samples,) or 0 in observation_shape:
            raise InputError(
                f"the observation has shape {observation_shape}; expected (batch, {self.samples}) "
                "as [batch, sample], with the cyclic prefix removed"
            )
        return (observation_shape[0], self.taps, self.samples)

    def mean_power(self, channel: Complex) -> Real:
        return energy(channel, 1) / self.samples

    @property
    def _transform_size(self) -> int:
        """P of the module's equation."""
        return {"otfs": self.columns, "ofdm": self.samples, "single-carrier": 1}[self.modulation]

    def _folded(self, values: NDArray[Any]) -> NDArray[Any]:
        """[..., sample] as [..., P, N / P]."""
        size = self._transform_size
        return values.reshape(*values.shape[:-1], size, self.samples // size)


def propagate(channel: Complex, sent: Complex) -> Complex:
    """H x, for taps [..., tap, sample] and samples [..., sample]."""
    received = channel[..., 0, :] * sent
    for delay in range(1, channel.shape[-2]):
        received += channel[..., delay, :] * np.roll(sent, delay, axis=-1)
    return received


def _near(centres: tuple[int, ...], reach: int | None, size: int) -> Mask:
    """True within `reach` of any centre, cyclically, [size]. A reach of None is everywhere."""
    reach = size if reach is None else min(reach, size)
    marked = np.zeros(size, dtype=bool)
    for centre in centres:
        marked[np.arange(centre - reach, centre + reach + 1) % size] = True
    return marked
