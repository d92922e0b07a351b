"""An estimator behind the interface of Sionna's: (y, no) in, (h_hat, err_var) out."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from sionna.phy.ofdm import PilotPattern, ResourceGrid

from chanlab.errors import InputError
from chanlab.radio.arrays import Complex, Index, Real, expand
from chanlab.radio.interpolation import interpolation_matrix
from chanlab.radio.layout import SUBCARRIERS_PER_RB, PilotLayout
from chanlab.radio.observation import Observation
from chanlab.simulators.link.search import Estimator

# The (symbols, subcarriers) that NR's cover codes span, shortest first.
_COVERS = ((1, 1), (1, 2), (2, 1), (2, 2))


@dataclass(frozen=True)
class _Stream:
    """The pilots of one transmitted stream."""

    symbols: Index
    subcarriers: Index  # among the grid's effective subcarriers
    pilots: Complex  # [pilot_symbol, pilot_subcarrier]
    cover: tuple[int, int]  # what to average over to cancel the other streams

    def observe(self, received: Complex) -> Complex:
        """LS estimates, [..., symbol, subcarrier] to [..., pilot_symbol, pilot_subcarrier]."""
        return _despread(
            received[..., self.symbols[:, None], self.subcarriers] / self.pilots, self.cover
        )


class GridEstimator:
    """Runs `estimator`, which was trained on `trained`, on the pilots of a Sionna ResourceGrid.

    The model's antennas are the receiver's, in as many groups as it takes, or, if each has pilots
    of its own, the grid's streams. Receive antennas that make no whole groups go to the model all
    at once, which it may refuse. A model of one symbol runs on each DM-RS symbol or pair of them,
    with linear interpolation between. Each entry of a batch is one slot, without history.
    """

    def __init__(
        self, estimator: Estimator, trained: PilotLayout, resource_grid: ResourceGrid
    ) -> None:
        self._estimator = estimator
        self._trained = trained
        self._streams = _streams(resource_grid.pilot_pattern)
        self._effective = np.asarray(resource_grid.effective_subcarrier_ind)
        self._shape = tuple(resource_grid.pilot_pattern.mask.shape)  # [tx, stream, symbol, ...]
        # Guards belong to the band only if the model was trained with them.
        first, last = self._effective[[0, -1]].tolist()
        if trained.unused_subcarriers and trained.subcarriers == resource_grid.fft_size:
            first = 0
            last = resource_grid.fft_size - 1
        self._in_band = self._effective - first
        band = replace(
            trained,
            subcarriers=last + 1 - first,
            symbols=1 if trained.symbols == 1 else self._shape[2],
            scs_khz=float(resource_grid.subcarrier_spacing) / 1e3,
            unused_subcarriers=tuple(np.setdiff1d(range(last + 1 - first), self._in_band).tolist()),
            scattered=(),
        )
        if trained.precoder_edges:  # groups of the same size, over this grid's band
            band = band.with_precoder_groups(trained.precoder_edges[0] // SUBCARRIERS_PER_RB)
        # The streams that one call of the model estimates together.
        self._groups = [self._streams]
        if trained.shares_pilots:
            self._groups = [[stream] for stream in self._streams]
        self.layouts = [self._layout(band, group) for group in self._groups]

    def __call__(
        self, y: torch.Tensor, no: torch.Tensor | float
    ) -> tuple[torch.Tensor, torch.Tensor]:
        """From y, [batch, rx, rx_antenna, symbol, fft_size], and its noise variance.

        Both results are [batch, rx, rx_antenna, tx, stream, symbol, effective_subcarrier].
        """
        received = y.numpy(force=True)[..., self._effective]
        noise_var = expand(torch.as_tensor(no).numpy(force=True), 3)
        noise_var = np.broadcast_to(noise_var, y.shape[:3])
        layouts = self.layouts
        if self._trained.shares_pilots and y.shape[2] % self._trained.antennas:
            layouts = [_on_linear_array(layout, y.shape[2]) for layout in layouts]
        parts = [
            self._estimate(received, noise_var, group, layout)
            for group, layout in zip(self._groups, layouts, strict=True)
        ]
        channel, error_var = (
            np.concatenate(each, axis=3).reshape(*y.shape[:3], *self._shape)
            for each in zip(*parts, strict=True)
        )
        return torch.from_numpy(channel).to(y), torch.from_numpy(error_var).to(y.real)

    def _layout(self, band: PilotLayout, group: list[_Stream]) -> PilotLayout:
        """The band with the pilots of a group of streams."""
        positions = [tuple(self._in_band[stream.subcarriers].tolist()) for stream in group]
        if self._trained.shares_pilots:
            positions *= band.antennas
        alike = len({(tuple(stream.symbols), stream.pilots.shape) for stream in group}) == 1
        if len(positions) != band.antennas or not alike:
            raise InputError(
                f"the model estimates {band.antennas} transmit antennas together, and the grid has "
                f"{len(group)} streams: it needs one for each, with as many pilots on the same "
                "symbols"
            )
        symbols = (0,) if band.symbols == 1 else tuple(group[0].symbols.tolist())
        return replace(band, pilot_symbols=symbols, pilot_subcarriers=tuple(positions))

    def _estimate(
        self, received: Complex, noise_var: Real, group: list[_Stream], layout: PilotLayout
    ) -> tuple[Complex, Real]:
        """Both [batch, rx, rx_antenna, stream, symbol, effective_subcarrier]."""
        values = np.stack([stream.observe(received) for stream in group], axis=3)
        values = values.reshape(-1, layout.antennas, *values.shape[-2:])
        # Despread pilots keep their variance: N equal values weigh as much as their mean does.
        gain = np.mean([np.abs(stream.pilots) ** -2 for stream in group])
        noise_var = gain * noise_var.reshape(len(values), -1).mean(axis=1)
        if layout.symbols == 1:
            channel, error_var = self._by_symbol(values, noise_var, group[0].symbols, layout)
        else:
            channel, error_var = self._run(values, noise_var, layout)
        shape = (*received.shape[:3], len(group), *self._shape[2:])
        return channel.reshape(shape), error_var.reshape(shape)

    def _by_symbol(
        self, values: Complex, noise_var: Real, symbols: Index, layout: PilotLayout
    ) -> tuple[Complex, Real]:
        """Run a model of one symbol on each run of adjacent pilot symbols, and interpolate."""
        runs = np.split(np.arange(len(symbols)), np.flatnonzero(np.diff(symbols) > 1) + 1)
        parts = [
            self._run(values[:, :, run].mean(axis=2, keepdims=True), noise_var / len(run), layout)
            for run in runs
        ]
        channel, error_var = (np.concatenate(each, axis=2) for each in zip(*parts, strict=True))
        times = np.arange(self._shape[2])
        centres = [symbols[run].mean() for run in runs]
        weights = interpolation_matrix(times, centres)
        return weights @ channel, weights**2 @ error_var

    def _run(self, values: Complex, noise_var: Real, layout: PilotLayout) -> tuple[Complex, Real]:
        estimate = self._estimator(Observation(values[:, None], layout, noise_var))
        error_var = np.broadcast_to(estimate.error_var, estimate.channel.shape)
        return estimate.channel[:, 0][..., self._in_band], error_var[:, 0][..., self._in_band]


def _on_linear_array(layout: PilotLayout, antennas: int) -> PilotLayout:
    rows = layout.pilot_subcarriers[:1] * antennas
    return replace(layout, array_shape=(1, antennas, 1), pilot_subcarriers=rows)


def _streams(pattern: PilotPattern) -> list[_Stream]:
    """Each stream's pilots, with the shortest cover code that cancels all other streams."""
    mask = pattern.mask.numpy(force=True).astype(bool)
    mask = mask.reshape(-1, *mask.shape[2:])
    grids = np.zeros(mask.shape, np.complex64)  # [stream, symbol, effective_subcarrier]
    grids[mask] = pattern.pilots.numpy(force=True).ravel()
    streams = []
    for index, grid in enumerate(grids):
        symbols = np.flatnonzero(grid.any(axis=1))
        subcarriers = np.flatnonzero(grid.any(axis=0))
        pilots = grid[symbols[:, None], subcarriers]
        if not (pilots.size and pilots.all()):
            raise InputError(
                f"stream {index} needs pilots, on the same subcarriers of each pilot symbol: "
                "use NR DM-RS or a Kronecker pattern"
            )
        leaks = np.delete(grids, index, axis=0)[:, symbols[:, None], subcarriers] / pilots
        fitting = (cover for cover in _COVERS if not np.any(np.mod(pilots.shape, cover)))
        clean = [cover for cover in fitting if np.allclose(_despread(leaks, cover), 0, atol=1e-4)]
        if not clean:
            raise InputError(
                f"the pilots of stream {index} collide with another's: give each stream its own "
                "DM-RS port"
            )
        streams.append(_Stream(symbols, subcarriers, pilots, clean[0]))
    return streams


def _despread(values: Complex, cover: tuple[int, int]) -> Complex:
    """Replace each value by the mean of its cover code's group."""
    *leading, symbols, subcarriers = values.shape
    groups = values.reshape(
        *leading, symbols // cover[0], cover[0], subcarriers // cover[1], cover[1]
    )
    means = groups.mean(axis=(-3, -1), keepdims=True)
    return np.broadcast_to(means, groups.shape).reshape(values.shape)
