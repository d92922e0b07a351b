"""The trajectories of one split, read on demand and seen through pilots and noise."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import Generic, Protocol, Self

import numpy as np

from chanlab.radio.arrays import Complex, Conditions, Index, Mask, Real, expand, from_db
from chanlab.radio.awgn import add_noise
from chanlab.radio.distortion import Distortion
from chanlab.radio.layout import Layout, LayoutT, PilotLayout
from chanlab.radio.observation import Observation
from chanlab.radio.scenario import BaseScenario, Scenario

# Channel values read at a time, which bounds memory whatever the size of the dataset.
_BATCH_VALUES = 2**17


class Source(Protocol):
    """Stored channels, [trajectory, ...]: an array, or shards on disk."""

    def __len__(self) -> int: ...

    def __getitem__(self, rows: Index, /) -> Complex: ...


@dataclass(frozen=True)
class LabelNoise:
    """The noise in a capture's values. Arrays are [batch, 1, antenna, symbol, subcarrier]."""

    variance: Real  # zero where there is no label
    tied: Mask  # true where the observation has the same noise
    distinct: Mask  # false for the copies that despreading makes of a value
    # Other draws of such noise, the same for every model, [probe, batch, slot, ...].
    probes: Complex


@dataclass(frozen=True)
class Batch(Generic[LayoutT]):
    """Observations with the truth behind them. Only `observation` may reach `estimate`.

    In a batch of captures (see `radio.captures`), `truth` holds noisy labels.
    """

    observation: Observation[LayoutT]
    truth: Complex
    positions: Index  # within the ChannelSet
    # The impairments that were drawn, for the limit, the links and the report. `truth` has them.
    distortion: Distortion | None = None
    # The places that have a label, [batch, 1, antenna, symbol, subcarrier]; None for true channels.
    labelled: Mask | None = None
    label_noise: LabelNoise | None = None  # in the batches that captures are scored on


@dataclass(frozen=True)
class Recorded:
    """What a receiver really saw of the stored channels, at one SNR and through one layout."""

    values: Source  # in the units of the stored channels
    noise_var: Real  # relative to each trajectory's mean power, [trajectory]
    snr_db: float
    layout: Layout


@dataclass(frozen=True)
class ChannelSet(Generic[LayoutT]):
    """Some trajectories of a dataset, and the layouts that they are seen through.

    Make one with `ChannelSet.of`. `draw` gives training batches, `at_snr` gives the fixed batches
    that models are scored on, and `clean` gives the true channels. Channels are read a few at a
    time, and the scenario's impairments are applied as they are read.

    Attributes:
        scenario: Gives the SNRs, the impairments and the seed of the noise.
        source: The stored channels, [trajectory, *scenario.trajectory_shape].
        rows: Which trajectories of `source` belong to the set. A position counts within `rows`.
        conditions: What was drawn for each of `rows`.
        layouts: The bands and pilots. For scoring, those that cover a trajectory take turns.
        recorded: Real observations, which are scored in place of synthetic ones at their own SNR
            and layout.
    """

    scenario: BaseScenario[LayoutT]
    source: Source
    rows: Index
    conditions: Conditions
    layouts: tuple[LayoutT, ...]
    recorded: Recorded | None = None

    @classmethod
    def of(
        cls, scenario: BaseScenario[LayoutT], channels: Source, conditions: Conditions | None = None
    ) -> Self:
        """All of `channels`, through the scenario's training layouts.

        Args:
            scenario: The scenario that the channels belong to.
            channels: Complex [trajectory, *scenario.trajectory_shape], as `simulate` gives them.
            conditions: The second result of `simulate`. The limit needs them, and so does a
                scenario with several subcarrier spacings.
        """
        if conditions is None:
            conditions = np.zeros(len(channels), dtype=[])
        return cls(
            scenario, channels, np.arange(len(channels)), conditions, scenario.training_layouts
        )

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def has_truth(self) -> bool:
        """False for noisy captures, which have no `clean` channels and get blind scores."""
        return True

    def take(self, positions: Index | slice) -> Self:
        """A subset, by position or by a mask. Each trajectory keeps its noise and impairments."""
        return replace(self, rows=self.rows[positions], conditions=self.conditions[positions])

    def through(self, layouts: Sequence[LayoutT]) -> Self:
        """The same trajectories through other layouts: another RB count, or other pilots."""
        return replace(self, layouts=tuple(layouts))

    def clean(self, layout: LayoutT) -> Iterator[Complex]:
        """The true channels of every trajectory that `layout` covers, a batch at a time.

        They have the offsets that `at_snr` gives them, and no noise.
        """
        for positions in self._in_batches(np.flatnonzero(layout.covers(self.conditions))):
            yield _with_phases(self._read(positions, layout), layout, self.distortion(positions))

    def draw(self, rng: np.random.Generator, size: int) -> Batch[LayoutT]:
        """A training batch of `size` trajectories, drawn with replacement through one layout.

        The noise and the impairments are new at each call. Each trajectory's SNR is uniform in dB
        between the scenario's lowest and highest.
        """
        layout, positions = self._draw_positions(rng, size)
        snr_db = rng.uniform(self.scenario.snr_db[0], self.scenario.snr_db[-1], size)
        noise_var = from_db(-snr_db)
        if self.recorded:  # fresh noise, as strong as each trajectory's own
            noise_var = self.recorded.noise_var[self.rows[positions]]
        distortion = self._fresh_distortion(rng, size)
        truth = _with_phases(self._read(positions, layout), layout, distortion)
        values = layout.observe(truth, _pilot_noise_var(noise_var, layout, distortion), rng)
        return Batch(Observation(values, layout, noise_var), truth, positions, distortion)

    def at_snr(self, snr_db: float) -> Iterator[Batch[LayoutT]]:
        """Every trajectory once, with the same noise and impairments for every model and run.

        The batches come layout by layout, and `Batch.positions` says which trajectories one holds.
        """
        recorded = self.recorded
        for layout, positions in self._scoring_batches():
            if recorded and (recorded.snr_db, recorded.layout) == (snr_db, layout):
                yield self._replay(recorded, positions, layout)
            else:
                yield self._observe(snr_db, positions, layout)

    def scoring_layout(self, position: int) -> LayoutT:
        """The layout that `at_snr` sees this trajectory through."""
        return self.layouts[self._assigned[position]]

    def distortion(self, positions: Index | slice = slice(None)) -> Distortion | None:
        """The impairments that `clean` and `at_snr` give these trajectories, if there are any."""
        scenario = self.scenario
        if not isinstance(scenario, Scenario) or scenario.impairments is None:
            return None
        rows = self.rows[positions].tolist()
        return Distortion.fixed(scenario.impairments, scenario.grid.slots, scenario.seed, rows)

    def _draw_positions(self, rng: np.random.Generator, size: int) -> tuple[LayoutT, Index]:
        """A layout, chosen by how many trajectories it covers, and `size` of those."""
        counts = self._covered.sum(axis=1)
        choice = rng.choice(len(self.layouts), p=counts / counts.sum())
        return self.layouts[choice], rng.choice(np.flatnonzero(self._covered[choice]), size)

    def _scoring_batches(self) -> Iterator[tuple[LayoutT, Index]]:
        for choice, layout in enumerate(self.layouts):
            for positions in self._in_batches(np.flatnonzero(self._assigned == choice)):
                yield layout, positions

    def _fresh_distortion(self, rng: np.random.Generator, size: int) -> Distortion | None:
        scenario = self.scenario
        if not isinstance(scenario, Scenario) or scenario.impairments is None:
            return None
        return Distortion.fresh(scenario.impairments, scenario.grid.slots, size, rng)

    @cached_property
    def _covered(self) -> Mask:
        """Which layouts can see which trajectories, [layout, trajectory]."""
        return np.array([layout.covers(self.conditions) for layout in self.layouts])

    @cached_property
    def _assigned(self) -> Index:
        """The layout that scores each trajectory: those that cover it take turns."""
        turn = self.rows % self._covered.sum(axis=0)
        return np.argmax(self._covered.cumsum(axis=0) > turn, axis=0)

    def _observe(self, snr_db: float, positions: Index, layout: LayoutT) -> Batch[LayoutT]:
        distortion = self.distortion(positions)
        truth = _with_phases(self._read(positions, layout), layout, distortion)
        noise_var = from_db(np.array([-snr_db])).repeat(len(positions))
        pilot_var = _pilot_noise_var(noise_var, layout, distortion)
        values = [
            layout.observe(channel[None], variance[None], self._noise_source(row, snr_db))
            for channel, variance, row in zip(truth, pilot_var, self.rows[positions], strict=True)
        ]
        observation = Observation(np.concatenate(values), layout, noise_var)
        return Batch(observation, truth, positions, distortion)

    def _replay(self, recorded: Recorded, positions: Index, layout: LayoutT) -> Batch[LayoutT]:
        """The recorded observations at unit channel power, with the impairments on top."""
        rows = self.rows[positions]
        truth = layout.select(self.source[rows])
        values = recorded.values[rows]
        scale = np.sqrt(layout.mean_power(truth))
        values = values / expand(scale, values.ndim)
        truth = np.ascontiguousarray(truth / expand(scale, truth.ndim), dtype=np.complex64)
        noise_var = recorded.noise_var[rows]
        distortion = self.distortion(positions)
        if distortion:
            assert isinstance(layout, PilotLayout)
            phases = distortion.phases(layout)
            truth = truth * phases
            values = values * layout.at_pilots(phases)
            # The recording has its thermal noise already.
            added_var = layout.on_pilot_subcarriers(distortion.interference_var(layout, noise_var))
            for index, row in enumerate(rows):
                rng = self._noise_source(row, recorded.snr_db)
                values[index] = add_noise(values[index], added_var[index], rng)
        return Batch(Observation(values, layout, noise_var), truth, positions, distortion)

    def _noise_source(self, row: int, snr_db: float) -> np.random.Generator:
        """A generator that depends on the seed, the trajectory and the SNR to 0.001 dB alone."""
        return np.random.default_rng([self.scenario.seed, row, round(snr_db * 1000) % 2**32])

    def _in_batches(self, positions: Index) -> list[Index]:
        size = max(1, _BATCH_VALUES // prod(self.scenario.trajectory_shape))
        return [positions[start : start + size] for start in range(0, len(positions), size)]

    def _read(self, positions: Index, layout: LayoutT) -> Complex:
        channel = layout.select(self.source[self.rows[positions]])
        if self.scenario.unit_power:
            channel = channel / expand(np.sqrt(layout.mean_power(channel)), channel.ndim)
        return np.ascontiguousarray(channel, dtype=np.complex64)


def _with_phases(channel: Complex, layout: Layout, distortion: Distortion | None) -> Complex:
    if distortion is None:
        return channel
    assert isinstance(layout, PilotLayout)
    return channel * distortion.phases(layout)


def _pilot_noise_var(noise_var: Real, layout: Layout, distortion: Distortion | None) -> Real:
    """The thermal noise of each trajectory, and on top of it the interference on each pilot."""
    if distortion is None:
        return noise_var
    assert isinstance(layout, PilotLayout)
    return layout.on_pilot_subcarriers(distortion.total_noise_var(layout, noise_var))
