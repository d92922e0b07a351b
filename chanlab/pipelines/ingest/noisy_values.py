"""A file without true channels, as LS values on the grid.

It holds those values already, or received grids with the sent ones, or received grids with DM-RS.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from chanlab.errors import InputError
from chanlab.pipelines.ingest.axes import Grids
from chanlab.pipelines.ingest.options import scenario_for
from chanlab.pipelines.ingest.recording import (
    check_fit,
    given_noise_var,
    pilot_mask,
    sent_pilots,
)
from chanlab.pipelines.ingest.sources import Sources
from chanlab.pipelines.ingest.without_truth import NoisyShard
from chanlab.platform.shards import shard_size
from chanlab.radio.arrays import Complex, Index, Mask, Real, from_db
from chanlab.radio.captures import on_grid
from chanlab.radio.dmrs import observe_grid
from chanlab.radio.dmrs_settings import DmrsSettings
from chanlab.radio.observation import Observation
from chanlab.radio.scenario import Scenario

CONSECUTIVE = "consecutive"
_SAME_MODULUS = 0.01  # relative


class NoisyValues:
    """LS values as they stand in the file. Where half the grid is zero, the rest are the pilots."""

    scenario: Scenario
    measured: Mask  # [antenna, symbol, subcarrier]

    def __init__(self, sources: Sources) -> None:
        self._sources = sources
        self._grids = sources.channels
        self._noise_var = given_noise_var(sources)
        self.scenario, self.measured = self._scenario_and_measured()

    def shards(self) -> Iterator[NoisyShard]:
        """The LS values on the grid, a shard's worth of trajectories at a time."""
        count = self._grids.shape[0]
        size = shard_size(self.scenario.trajectory_shape)
        noise_var = np.full(count, np.nan) if self._noise_var is None else self._noise_var
        for start in range(0, count, size):
            values = self._grids.read(start, start + size)
            yield self._as_ls(start, values, noise_var[start : start + size])

    def _as_ls(self, start: int, values: Complex, noise_var: Real) -> NoisyShard:
        return NoisyShard(values, noise_var)

    def _scenario_and_measured(self) -> tuple[Scenario, Mask]:
        options = self._sources.options
        filled = _ever_filled(self._grids)
        used = ~np.isin(np.arange(filled.shape[-1]), options.unused)
        mask = None
        if options.pilot_mask is not None:
            mask = pilot_mask(self._sources)
        elif not options.has_pattern and 0 < filled[..., used].mean() <= 0.5:
            # A dead antenna has the others' pilots.
            mask = np.where(filled.any(axis=(1, 2), keepdims=True), filled, filled.any(axis=0))
        # These pilots choose among values that are all there, so the usual ones will do.
        scenario = scenario_for(self._grids, replace(options, ls=None), mask, has_truth=False)
        pilots = scenario.layout().pilot_mask
        if filled.any() and filled[pilots].mean() <= 0.5:
            raise InputError(
                f"{self._grids.variable.name} is zero at most of the pilots: check the --pilot "
                "options, or leave them out"
            )
        return scenario, filled | pilots


class _FromSent(NoisyValues):
    """Received grids divided by sent ones.

    Known data that is as strong as the pilots gives LS values with the same noise, so it is kept.
    """

    def _scenario_and_measured(self) -> tuple[Scenario, Mask]:
        sources = self._sources
        options = self._sources.options
        self._sent = sources.grids(options.sent or "", may_be_real=True)
        check_fit(self._sent, sources, broadcast=(0, 1, 2))
        scenario = scenario_for(self._grids, options, pilot_mask(sources), has_truth=False)
        self._layout = scenario.layout()
        return scenario, self._layout.pilot_mask | self._like_pilots()

    def _like_pilots(self) -> Mask:
        """True where every sent value is as strong as the pilots of its slot."""
        pilots = self._layout.pilot_mask
        alike = np.ones_like(pilots)
        for sent in _in_pieces(self._sent):
            modulus = np.broadcast_to(np.abs(sent), (*sent.shape[:2], *pilots.shape))
            usual = np.median(modulus[:, :, pilots], axis=2)[:, :, None, None, None]
            alike &= (np.abs(modulus - usual) <= _SAME_MODULUS * usual).all(axis=(0, 1))
        return alike

    def _as_ls(self, start: int, values: Complex, noise_var: Real) -> NoisyShard:
        sent_pilots(self._sent, start, values.shape, self._layout)  # refuses pilots of zero
        first = start if self._sent.shape[0] > 1 else 0
        with np.errstate(all="ignore"):  # what is not finite is reported with the other faults
            return NoisyShard(values / self._sent.read(first, first + len(values)), noise_var)


class _FromDmrs(NoisyValues):
    """Received grids with DM-RS, read as `/estimate` reads them.

    A noise variance that is given is therefore that of one received resource element.
    """

    def _scenario_and_measured(self) -> tuple[Scenario, Mask]:
        options = self._sources.options
        assert options.dmrs
        self._dmrs: DmrsSettings = options.dmrs
        self._slot_numbers = self._first_slots()
        self._plain = scenario_for(self._grids, replace(options, received=None), has_truth=False)
        empty = np.zeros((1, *self._grids.shape[1:]), np.complex64)
        mask = self._observe(empty, self._dmrs.slot_number).layout.pilot_mask
        ports = len(self._dmrs.ports)
        return scenario_for(self._grids, options, mask, has_truth=False, ports=ports), mask

    def _first_slots(self) -> Index:
        """The number of each trajectory's first slot within its frame."""
        given = self._sources.options.slot_numbers
        count, slots = self._grids.shape[:2]
        if given is None:
            return np.full(count, self._dmrs.slot_number)
        in_a_frame = max(1, round(10 * self._sources.options.spacing_khz / 15))
        if given == CONSECUTIVE:
            return (self._dmrs.slot_number + slots * np.arange(count)) % in_a_frame
        numbers = self._sources.per_sample(given)[:, 0]
        if numbers.dtype.kind not in "fiu" or not ((numbers >= 0) & (numbers % 1 == 0)).all():
            raise InputError(f"--slot-numbers {given} must hold whole numbers, from 0 on")
        return numbers.astype(np.int64) % in_a_frame

    def _as_ls(self, start: int, values: Complex, noise_var: Real) -> NoisyShard:
        finite = np.isfinite(values[..., self._plain.layout().used]).all(axis=(1, 2, 3, 4))
        values = np.nan_to_num(values, posinf=0, neginf=0)
        numbers = self._slot_numbers[start : start + len(values)]
        grids = np.empty((len(values), *self.scenario.trajectory_shape), np.complex64)
        for number in np.unique(numbers).tolist():
            grids[numbers == number] = on_grid(self._observe(values[numbers == number], number))
        grids[~finite] = np.nan
        return NoisyShard(grids, noise_var / from_db(self._dmrs.boost_db))

    def _observe(self, received: Complex, slot_number: int) -> Observation:
        settings = self._dmrs.model_copy(update={"slot_number": slot_number})
        # Despreading asks only whether there is a variance.
        noise_var = None if self._noise_var is None else 1.0
        return observe_grid(received, settings, self._plain, noise_var=noise_var)


def noisy_values(sources: Sources) -> NoisyValues:
    """The reader that the options call for."""
    if sources.options.dmrs:
        return _FromDmrs(sources)
    return _FromSent(sources) if sources.options.sent else NoisyValues(sources)


def _ever_filled(grids: Grids) -> Mask:
    """The places at which any trajectory has a number other than zero."""
    filled = np.zeros(grids.shape[2:], bool)
    for values in _in_pieces(grids):
        filled |= (np.isfinite(values) & (values != 0)).any(axis=(0, 1))
        if filled.all():
            break
    return filled


def _in_pieces(grids: Grids) -> Iterator[Complex]:
    size = shard_size(grids.shape[1:])
    return (grids.read(start, start + size) for start in range(0, grids.shape[0], size))
