"""Where the pilots are, and what a receiver sees through them."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import ClassVar, Self

import numpy as np
from typing_extensions import TypeVar

from chanlab.errors import InputError, TooLargeError
from chanlab.radio.arrays import Complex, Conditions, Index, Mask, Real, energy
from chanlab.radio.awgn import add_noise
from chanlab.radio.interpolation import between, neighbours

SUBCARRIERS_PER_RB = 12
MAX_RB = 275  # TS 38.211, Table 4.4.2-1
MAX_ANTENNAS = 256
MAX_SLOTS = 64
NR_PREFIX_SHARE = 1 / 14  # the normal cyclic prefix over the symbol without it, on average


class Layout(ABC):
    """All that a receiver knows before a transmission. It holds nothing about the channel."""

    observation_axes: ClassVar[tuple[str, ...]]
    channel_axes: ClassVar[tuple[str, ...]]
    # How many leading axes an observation and its channel share; the noise variance has these.
    leading_axes: ClassVar[int]

    @abstractmethod
    def channel_shape(self, observation_shape: tuple[int, ...]) -> tuple[int, ...]:
        """The shape of the estimate for such an observation; InputError if it does not fit."""

    @abstractmethod
    def observe(self, channel: Complex, noise_var: Real, rng: np.random.Generator) -> Complex:
        """What the receiver gets from `channel`, with one noise variance per trajectory."""

    @abstractmethod
    def mean_power(self, channel: Complex) -> Real:
        """The power that SNR refers to, [trajectory]."""

    def complete(self, values: Complex) -> Complex:
        """An observation with the places that hold no measurement filled in."""
        return values

    def select(self, channel: Complex) -> Complex:
        """The part of a stored channel that this layout occupies."""
        return channel

    def covers(self, conditions: Conditions) -> Mask:
        """Which stored trajectories can be seen through this layout."""
        return np.ones(len(conditions), dtype=bool)


@dataclass(frozen=True)
class PilotLayout(Layout):
    """One OFDM slot: its grid, its antennas and the places of its pilots.

    Get one from `Scenario.layout`. Pilots lie on the product of `pilot_symbols` and each antenna's
    `pilot_subcarriers`. Scattered pilots, whose subcarriers change from symbol to symbol, leave
    gaps in that product. An observation keeps the product's shape, and `complete` fills the gaps.

    Attributes:
        subcarriers: The width of the allocation. Index 0 is the lowest frequency.
        symbols: The OFDM symbols of one slot.
        scs_khz: The subcarrier spacing.
        array_shape: (polarisations, columns, rows). Antennas are numbered in Sionna's order,
            with the row fastest.
        pilot_symbols: The symbols that hold pilots, ascending.
        pilot_subcarriers: [antenna][pilot], ascending. Every antenna has the same number.
        unused_subcarriers: Guards and DC. They are zero in estimates, and never scored.
        scattered: The subcarriers that really hold a pilot, [antenna or 1][pilot_symbol][pilot].
            It is empty if the product has no gaps.
        cyclic_prefix_ns: None is NR's normal prefix.
        precoder_edges: The subcarriers at which another precoder starts, and the phase may jump.
    """

    subcarriers: int
    symbols: int
    scs_khz: float
    array_shape: tuple[int, int, int]
    pilot_symbols: tuple[int, ...]
    pilot_subcarriers: tuple[tuple[int, ...], ...]
    unused_subcarriers: tuple[int, ...] = ()
    scattered: tuple[tuple[tuple[int, ...], ...], ...] = ()
    cyclic_prefix_ns: float | None = None
    precoder_edges: tuple[int, ...] = ()

    observation_axes = ("batch", "slot", "antenna", "pilot_symbol", "pilot_subcarrier")
    channel_axes = ("batch", "slot", "antenna", "symbol", "subcarrier")
    leading_axes = 2

    def __hash__(self) -> int:
        # Layouts key caches on the request path; a large array has too many pilots to hash.
        return hash((self.subcarriers, self.scs_khz, self.array_shape, self.pilot_symbols))

    @property
    def antennas(self) -> int:
        """How many antennas are estimated together."""
        return prod(self.array_shape)

    @property
    def symbol_duration_s(self) -> float:
        """With its prefix. NR's is spread evenly, so that 14 symbols last 1 ms at 15 kHz."""
        if self.cyclic_prefix_ns is None:
            return 15 / 14 / (self.scs_khz * 1e3)
        return 1 / (self.scs_khz * 1e3) + self.cyclic_prefix_s

    @property
    def cyclic_prefix_s(self) -> float:
        """The length of the cyclic prefix. NR's is the mean over a slot."""
        if self.cyclic_prefix_ns is None:
            return self.symbol_duration_s / 15
        return self.cyclic_prefix_ns * 1e-9

    @property
    def cyclic_prefix_share(self) -> float:
        """The cyclic prefix over the symbol without it, which lasts 1 / spacing. NR's is 1/14."""
        return self.cyclic_prefix_s * self.scs_khz * 1e3

    @property
    def frequencies_hz(self) -> Real:
        """The frequency of each subcarrier, counted from the middle of the band, [subcarrier]."""
        return (np.arange(self.subcarriers) - self.subcarriers // 2) * self.scs_khz * 1e3

    def with_precoder_groups(self, prg_size: int, first_rb: int = 0) -> Self:
        """This layout with one precoder for every `prg_size` RB; 0 is one for the whole band.

        Groups are counted from point A (TS 38.214, 5.1.2.3), and the band starts at `first_rb`.
        """
        if prg_size == 0:
            return replace(self, precoder_edges=())
        first_edge = (prg_size - first_rb % prg_size) * SUBCARRIERS_PER_RB
        edges = range(first_edge, self.subcarriers, prg_size * SUBCARRIERS_PER_RB)
        return replace(self, precoder_edges=tuple(edges))

    @cached_property
    def pilot_index(self) -> Index:
        """Subcarrier of each pilot, [antenna, pilot_subcarrier]."""
        return np.array(self.pilot_subcarriers)

    @cached_property
    def shares_pilots(self) -> bool:
        """Whether all antennas are observed on the same subcarriers."""
        return len(set(self.pilot_subcarriers)) == 1

    @cached_property
    def used(self) -> Mask:
        """True for the subcarriers that carry signal, [subcarrier]."""
        return ~np.isin(np.arange(self.subcarriers), self.unused_subcarriers)

    @cached_property
    def pilot_mask(self) -> Mask:
        """True where a pilot is sent, [antenna, symbol, subcarrier]."""
        mask = np.zeros((self.antennas, self.symbols, self.subcarriers), dtype=bool)
        for antenna, place in np.ndindex(self.antennas, len(self.pilot_symbols)):
            mask[antenna, self.pilot_symbols[place], self._sent(antenna, place)] = True
        return mask

    def complete(self, values: Complex) -> Complex:
        """Replace whatever the gaps hold by linear interpolation within their own symbol."""
        if not self.scattered:
            return values
        return np.ascontiguousarray(between(values, *self.gap_neighbours))

    def _sent(self, antenna: int, place: int) -> Index:
        """The subcarriers that really hold this antenna's pilots in one of the pilot symbols."""
        if not self.scattered:
            return self.pilot_index[antenna]
        return np.array(self.scattered[antenna % len(self.scattered)][place])

    @cached_property
    def gap_neighbours(self) -> tuple[Index, Index, Real]:
        """The real pilots on either side of each place, and the weight of the upper one."""
        shape = (self.antennas, len(self.pilot_symbols), self.pilot_index.shape[1])
        left = np.empty(shape, int)
        right = np.empty(shape, int)
        weight = np.empty(shape, np.float32)
        for antenna, place in np.ndindex(shape[:2]):
            every = self.pilot_index[antenna]
            sent = self._sent(antenna, place)
            below, above, upper_weight = neighbours(every, sent)
            columns = np.searchsorted(every, sent)
            left[antenna, place] = columns[below]
            right[antenna, place] = columns[above]
            weight[antenna, place] = upper_weight
        return left, right, weight

    def channel_shape(self, observation_shape: tuple[int, ...]) -> tuple[int, ...]:
        """The shape of the estimate, [batch, slot, antenna, symbol, subcarrier].

        Raises:
            InputError: Unless `observation_shape` is [batch, slot, antenna, pilot_symbol,
                pilot_subcarrier] with this layout's counts.
            TooLargeError: Past `MAX_SLOTS`.
        """
        slot = (self.antennas, len(self.pilot_symbols), len(self.pilot_subcarriers[0]))
        if observation_shape[2:] != slot or 0 in observation_shape:
            raise InputError(
                f"the observation has shape {observation_shape}; expected "
                f"(batch, slot, {', '.join(map(str, slot))}) as "
                f"[{', '.join(self.observation_axes)}]"
            )
        if observation_shape[1] > MAX_SLOTS:
            raise TooLargeError(f"{observation_shape[1]} slots are past the limit of {MAX_SLOTS}")
        return (*observation_shape[:3], self.symbols, self.subcarriers)

    def at_pilots(self, channel: Complex) -> Complex:
        """[batch, slot, antenna, symbol, subcarrier] to [..., pilot_symbol, pilot_subcarrier]."""
        on_symbols = channel[..., list(self.pilot_symbols), :]
        return np.take_along_axis(on_symbols, self.pilot_index[None, None, :, None, :], axis=-1)

    def on_pilot_subcarriers(self, by_subcarrier: Real) -> Real:
        """[batch, subcarrier] to [batch, 1, antenna, 1, pilot_subcarrier]."""
        return by_subcarrier[:, None, self.pilot_index[:, None]]

    def observe(self, channel: Complex, noise_var: Real, rng: np.random.Generator) -> Complex:
        """The LS estimates of a channel: its values at the pilots, plus Gaussian noise.

        Args:
            channel: [batch, slot, antenna, symbol, subcarrier].
            noise_var: [batch], or that of each pilot as `on_pilot_subcarriers` gives it.
            rng: Draws the noise.

        Returns:
            [batch, slot, antenna, pilot_symbol, pilot_subcarrier].
        """
        return self.complete(add_noise(self.at_pilots(channel), noise_var, rng))

    def mean_power(self, channel: Complex) -> Real:
        """The mean |H|^2 over the used resource elements of each trajectory, [batch]."""
        return energy(channel, 1) / (prod(channel.shape[1:-1]) * self.used.sum())

    def select(self, channel: Complex) -> Complex:
        """The first `subcarriers` of a stored channel, with zeros on the unused ones."""
        band = channel[..., : self.subcarriers]
        return np.where(self.used, band, 0) if self.unused_subcarriers else band

    def covers(self, conditions: Conditions) -> Mask:
        """True for the trajectories that were simulated at this subcarrier spacing."""
        if "scs_khz" in (conditions.dtype.names or ()):
            return np.isclose(conditions["scs_khz"], self.scs_khz)
        return super().covers(conditions)


LayoutT = TypeVar("LayoutT", bound=Layout, default=PilotLayout)
